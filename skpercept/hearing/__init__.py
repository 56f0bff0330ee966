"""Hearing as plain array functions: cochlear bands, the membrane, and the auditory map."""
