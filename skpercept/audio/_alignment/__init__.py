"""Finding where a test lies on its reference's timeline.

The entry point is ``align.align_test``. It looks for the simplest timeline that explains the pair.
Most pairs have one fixed delay and need only stages 1 and 2, which are cheap.

Stages
------
1. Propose delays (``onsets``). Cross-correlate the onset strength of the two clips. This gives one
   or a few candidates, accurate to about 8 ms.
2. Test for one fixed delay. ``exact_delay`` refines each candidate to the sample by GCC-PHAT, and
   checks that the waveforms then agree throughout. If the waveform is lost, as after a vocoder,
   ``onsets`` checks whether the onsets keep one delay. If this settles it, go to stage 6.
3. Track the lag (``lag_tracking``, ``viterbi``). Find a place where the spectral flux of the two
   clips clearly agrees, and follow the lag from there by a Viterbi search. The result is a list of
   spans, each with a constant lag. Unrelated clips give no spans, and are left unshifted.
4. Fit a clock error and delays. ``local_delays`` measures the delay precisely, three times a
   second, along the spans. ``segments`` fits parallel straight lines to those delays. The common
   slope is the error of the test's clock, and each line is a segment with a delay of its own.
5. Place the jumps (``jumps``). Find where each segment gives way to the next, and whether sound
   was dropped or inserted there, or only a pause changed its length. This gives the ``Timeline``.
   It is skipped if stage 4 found one delay and no clock error, or if ``follow_drift`` is false.
6. Report (``notes``). Warn of a doubtful alignment and of sound that is missing or left over.
   Last, ``align_test`` resamples the test if its clock was in error.

``features`` computes what the stages compare. ``gcc_phat`` and ``dsp`` hold the signal processing
that they share.

Terms and units
---------------
delay
    How much later the test is than the reference, in samples. It is negative for an early test.
decimated sample
    A sample at about 8 kHz. It lasts ``AlignmentFeatures.decimation`` samples of the clip.
hop
    64 decimated samples, or about 8 ms. Energy, onset strength and spectral flux have one value
    for each hop. Durations in comments assume exactly 8 ms; at 11025 Hz a hop is only 5.8 ms.
lag
    A delay in hops.
slot
    8 hops, or about 64 ms. The Viterbi search chooses one lag for each slot.
clock error
    How many more samples the test has for the same sound, as a fraction: 0.0002 is 200 ppm.
z-score
    A value divided by the standard deviation that it would have by chance.

A range includes its ``start`` and excludes its ``stop``.

Where the constants come from
-----------------------------
Each constant stands next to the code that uses it. Its comment says what it controls, and gives the
reason for the exact value where one is known. Every other value is empirical and has no recorded
derivation. The aligner as a whole was tuned by trial on the simulated calls and rooms of
``examples/benchmarks/alignment.py --tuning``, so run that before and after you change a value.
Tiny numbers within formulas, such as 1e-30, only keep a division or a logarithm finite in silence.
"""
