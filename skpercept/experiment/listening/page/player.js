// Plays a round's clips in step, one audible at a time, so that switching keeps the position.

const FADE_S = 0.005;
const LEAD_S = 0.03; // Time for an order to reach the audio thread before it is due.
const LONG_ENOUGH_S = 10; // A longer clip need not be played to its end.

// Without this, the mute switch of an iPhone silences Web Audio.
if (navigator.audioSession) navigator.audioSession.type = "playback";
const context = new AudioContext();
const N_FADE = Math.round(FADE_S * context.sampleRate);
const RISE = Float32Array.from({ length: N_FADE }, (_, i) => Math.sin((Math.PI / 2) * (i / (N_FADE - 1))) ** 2);
const FALL = RISE.map((gain) => 1 - gain);

/** A WAV file as a buffer whose ends are faded, so that neither they nor a loop's seam click. */
export async function decode(wav) {
  const buffer = await context.decodeAudioData(wav);
  for (let channel = 0; channel < buffer.numberOfChannels; channel++) {
    const samples = buffer.getChannelData(channel);
    for (let i = 0; i < Math.min(N_FADE, samples.length); i++) {
      samples[i] *= RISE[i];
      samples[samples.length - 1 - i] *= RISE[i];
    }
  }
  return buffer;
}

/** The next time that an order can take effect: on a sample, or the browser would interpolate. */
function soon() {
  return Math.ceil((context.currentTime + LEAD_S) * context.sampleRate) / context.sampleRate;
}

/** Make a source audible, and return what fades it out. */
function open(source, fadeInAt) {
  // A node for each fade, since fades on one node may not overlap however fast the keys come.
  const rise = new GainNode(context, { gain: fadeInAt ? 0 : 1 });
  const fall = new GainNode(context);
  if (fadeInAt) rise.gain.setValueCurveAtTime(RISE, fadeInAt, FADE_S);
  source.connect(rise).connect(fall).connect(context.destination);
  return (at) => fall.gain.setValueCurveAtTime(FALL, at, FADE_S);
}

/** Clips of one length, known by their index. */
export class Player {
  loop = false;

  constructor(onChange) {
    this.onChange = onChange;
    this.clips = [];
  }

  /** Take new clips; with none, wait for them. */
  load(buffers) {
    this.stop();
    this.clips = buffers.map((buffer) => ({ buffer, plays: 0, playedS: 0 }));
    this.duration = buffers[0]?.duration;
    this.onChange();
  }

  setLoop(loop) {
    this.loop = loop;
    for (const source of this.sources ?? []) source.loop = loop;
    this.onChange();
  }

  /** Play a clip from the start, switch to it where the other has got to, or stop it. */
  toggle(index) {
    if (!this.clips[index]) return;
    if (index === this.audible?.index) return this.stop();
    context.resume();
    const at = soon();
    const switching = Boolean(this.audible);
    if (switching) this.fadeOut(at);
    else this.start(at);
    // Out, then in. A cross-fade would be seamless only for a hidden reference, and so reveal it.
    this.audible = { index, since: at, close: open(this.sources[index], switching && at + FADE_S) };
    this.clips[index].plays += 1;
    this.onChange();
  }

  start(at) {
    const sources = this.clips.map(({ buffer }) => new AudioBufferSourceNode(context, { buffer, loop: this.loop }));
    // A source that leads nowhere may be left standing, so each has a silent way out.
    const mute = new GainNode(context, { gain: 0 });
    mute.connect(context.destination);
    for (const source of sources) source.connect(mute);
    for (const source of sources) source.start(at);
    this.sources = sources;
    this.startedAt = at;
    sources[0].onended = () => sources === this.sources && this.stop();
    const redraw = () => {
      if (sources !== this.sources) return;
      this.onChange();
      requestAnimationFrame(redraw);
    };
    requestAnimationFrame(redraw);
  }

  fadeOut(at) {
    const { index, since, close } = this.audible;
    close(at);
    this.clips[index].playedS += at - since;
    this.audible = null;
  }

  stop() {
    if (!this.audible) return;
    const at = soon();
    this.fadeOut(at);
    for (const source of this.sources) source.stop(at + FADE_S + LEAD_S);
    this.sources = null;
    this.onChange();
  }

  /** How far the clips have got, from 0 to 1. */
  get position() {
    return this.audible ? (Math.max(0, context.currentTime - this.startedAt) / this.duration) % 1 : 0;
  }

  /** How much of the listening that a clip needs is done, in however many turns; 1 is all. */
  heard(index) {
    if (!this.clips[index]) return 0;
    const nowS = index === this.audible?.index ? Math.max(0, context.currentTime - this.audible.since) : 0;
    return Math.min(1, (this.clips[index].playedS + nowS) / Math.min(this.duration, LONG_ENOUGH_S));
  }

  plays(index) {
    return this.clips[index]?.plays ?? 0;
  }
}
