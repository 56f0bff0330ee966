"""Reading audio: from a file or an array to a ``Signal`` of checked float32 samples.

How a file becomes a Signal
---------------------------
``signal.open_signal`` runs these steps. The samples pass through them in blocks, so a long file
is never in memory as a whole.

1. ``clips.py`` decides whether the caller gave a file or an array. An array skips to step 4.
2. ``files.py`` opens the path, bytes, file object or pipe as one seekable ``FileView``.
3. ``headers.py`` removes tags, recognises the container by its first bytes, and refuses a file
   that is shorter than its header states. ``containers.py`` parses each container for it.
4. ``decode.py`` yields ``Block`` objects. It slices an array, and reads PCM and FLAC with
   libsndfile. Every other file goes to ``ffmpeg/``, which is imported only then.
5. ``channels.py`` puts the channels in the order of WAV, and mixes them down if that is asked for.
6. ``signal.py`` resamples the blocks and stores them in a ``Signal``.

``blocks.py`` has what the decoders share, and ``limits.py`` has the largest audio that is accepted.

Adding a format
---------------
The content decides how a file is decoded, never its name. A format that FFmpeg recognises and
decodes is usually read with no change here. To support it fully:

- Add its signature to ``_OTHER_SIGNATURES`` in ``headers.py``, so that it is never taken for
  headerless audio. A PCM container that libsndfile reads goes in ``_PCM_SIGNATURES`` instead.
- Add a row to ``_TRAITS`` in ``ffmpeg/opening.py``, under FFmpeg's name for the format, if it
  states its duration, can have gaps, or is only a sequence of frames.
- If it states its size in bytes, parse that in ``containers.py``, so that a cut is noticed. List
  the parser in ``_FILE_SIZE_PARSERS`` in ``headers.py``. For PCM, extend ``pcm_span`` instead.
- A headerless encoding, for ``--raw``, goes in ``_RAW_ENCODINGS`` in ``files.py``. The error of
  ``parse_raw``, the docstring of ``AudioFile`` and ``docs/inputs.md`` also list the encodings.
- Add its file extension to the lists in ``skpercept/datasets/_folders.py``. The commands that
  search folders choose their files by name.

Then test a whole file and a cut one in ``tests/audio/test_whole_or_cut.py``, and the order of
its channels in ``test_channel_order.py``.
"""
