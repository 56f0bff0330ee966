"""Reading a test that was run with webMUSHRA.

The config names the audio files, and the results name only pages and stimuli. ``config`` reads the
first. ``results`` reads the second, and finds the slider and the listener of each rating.
``reading`` joins them into ratings of files.
"""
