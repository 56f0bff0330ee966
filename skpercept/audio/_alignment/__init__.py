"""Finding where a test lies on its reference's timeline.

The entry point is ``align.align_test``. It looks for the simplest timeline that explains the pair.
Most pairs have one fixed delay and need only stages 1 and 2, which are cheap.

Stages
------
1. Propose delays (``onsets``). Cross-correlate the onset strength of the two clips. This gives one
   or a few candidates, accurate to about 8 ms.
2. Test for one fixed delay. ``exact_delay`` refines each candidate to the sample by GCC-PHAT, and
   checks that the waveforms then agree throughout. If the waveform is lost, as after a vocoder,
   ``onsets`` checks whether the onsets keep one delay. If either check passes, go to stage 6.
   A stereo test that does not match is also tried with one channel inverted.
3. Track the lag (``lag_tracking``, ``viterbi``). Find a place where the spectral flux of the two
   clips clearly agrees, and follow the lag from there by a Viterbi search. The result is a list of
   spans, each with a constant lag. Unrelated clips give no spans, and are left unshifted.
4. Fit a clock error and delays. ``local_delays`` measures the delay precisely, three times a
   second, along the spans. ``segments`` fits parallel straight lines to those delays. The common
   slope is the error of the test's clock, and each line is a segment with a delay of its own.
5. Place the jumps (``jumps``). Find where each segment gives way to the next, and whether sound
   was dropped or inserted there, or only a pause changed its length. This gives the ``Timeline``.
   If stage 4 found one delay and no clock error, or if ``follow_drift`` is false, this stage is
   skipped, and the delay of the segment with the most evidence is used throughout.
6. Resample the test if its clock was in error, and report (``notes``, ``extra_sound``). Warn of a
   doubtful alignment, of each correction of timing, and of sound that is missing or left over.

Steady tones match at many delays, which misleads stages 1 to 5. For such a reference,
``steady_tones`` checks their result against the delay at the start of the sound.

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
excerpt
    A short piece of both waveforms, of 80 to 190 ms, which GCC-PHAT compares.
span, segment
    A part of the reference with one lag (stage 3), and with one precise delay (stage 4).
jump
    A sudden change of the delay.
clock error
    How many more samples the test has for the same sound, as a fraction: 0.0002 is 200 ppm.
r²
    The squared correlation of two waveforms, which is the share of power that they have in common.
flux energy
    The sum of squares of spectral flux. A hop with sound has about 1, so it counts hops of sound.
z-score
    A value divided by the standard deviation that it would have by chance.

A range includes its ``start`` and excludes its ``stop``.

Where the constants come from
-----------------------------
Unless its comment gives a reason, a value was chosen by trial on the simulated calls and rooms of
``examples/benchmarks/alignment.py --tuning``. Run that before and after you change one.
Tiny numbers within formulas, such as 1e-30, only keep a division or a logarithm finite in silence.
"""
