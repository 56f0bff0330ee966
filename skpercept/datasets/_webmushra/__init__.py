"""webMUSHRA's own files: the config that names the audio, and the results that rate it."""
