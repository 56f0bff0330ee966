// Plays the clips of a round. They all run together and only one is audible, so that a switch from
// one to another keeps the position.

const FADE_S = 0.005;
// Changes are scheduled this far ahead, so that they reach the audio thread in time.
const SCHEDULE_AHEAD_S = 0.03;
// A clip counts as heard when it has played for its whole length, or for this long.
const MAX_REQUIRED_LISTENING_S = 10;

// Without this, the mute switch of an iPhone silences Web Audio.
if (navigator.audioSession) navigator.audioSession.type = "playback";
const context = new AudioContext();

// The gains of raised-cosine fades.
const FADE_SAMPLES = Math.round(FADE_S * context.sampleRate);
const FADE_IN = Float32Array.from(
  { length: FADE_SAMPLES },
  (_, i) => Math.sin((Math.PI / 2) * (i / (FADE_SAMPLES - 1))) ** 2,
);
const FADE_OUT = FADE_IN.map((gain) => 1 - gain);

/** Decode a WAV file and fade both ends, so that it does not click when it starts, ends or loops. */
export async function decode(wav) {
  const buffer = await context.decodeAudioData(wav);
  for (let channel = 0; channel < buffer.numberOfChannels; channel++) {
    const samples = buffer.getChannelData(channel);
    for (let i = 0; i < Math.min(FADE_SAMPLES, samples.length); i++) {
      samples[i] *= FADE_IN[i];
      samples[samples.length - 1 - i] *= FADE_IN[i];
    }
  }
  return buffer;
}

/** The earliest time for a change. It is a whole sample, or the browser would interpolate. */
function nextChangeTime() {
  return Math.ceil((context.currentTime + SCHEDULE_AHEAD_S) * context.sampleRate) / context.sampleRate;
}

/**
 * Connect a source to the output, with a fade-in at `fadeInAt` unless that is null.
 * Returns a function that fades the source out at a given time.
 */
function makeAudible(source, fadeInAt) {
  // Each fade gets its own node. Fades on one node must not overlap, and with fast key presses they would.
  const fadeIn = new GainNode(context, { gain: fadeInAt === null ? 1 : 0 });
  const fadeOut = new GainNode(context);
  if (fadeInAt !== null) fadeIn.gain.setValueCurveAtTime(FADE_IN, fadeInAt, FADE_S);
  source.connect(fadeIn).connect(fadeOut).connect(context.destination);
  return (at) => fadeOut.gain.setValueCurveAtTime(FADE_OUT, at, FADE_S);
}

/** Plays clips of equal length, which are identified by their index. */
export class Player {
  loop = false;
  clips = [];
  playing = null; // The audible clip: its index, since when it is audible, and how to fade it out.
  sources = null; // The source node of every clip, while they are running.

  constructor(onChange) {
    this.onChange = onChange;
  }

  /** Replace the clips. An empty list means that the next ones are still loading. */
  load(buffers) {
    this.stop();
    this.clips = buffers.map((buffer) => ({ buffer, playCount: 0, playedS: 0 }));
    this.duration = buffers[0]?.duration;
    this.onChange();
  }

  setLoop(loop) {
    this.loop = loop;
    for (const source of this.sources ?? []) source.loop = loop;
    this.onChange();
  }

  /** Stop this clip if it is playing, switch to it if another is playing, or else start it. */
  toggle(index) {
    if (!this.clips[index]) return;
    if (index === this.playing?.index) return this.stop();
    context.resume();
    const at = nextChangeTime();
    let fadeInAt = null; // At its start, a clip already has the fade from `decode`.
    if (this.playing) {
      // The fade-in starts only after the fade-out has ended. A cross-fade would be inaudible
      // between two identical clips, and would therefore reveal a hidden reference.
      this.fadeOutPlaying(at);
      fadeInAt = at + FADE_S;
    } else {
      this.startSources(at);
    }
    this.playing = { index, since: at, fadeOut: makeAudible(this.sources[index], fadeInAt) };
    this.clips[index].playCount += 1;
    this.onChange();
  }

  /** Start all clips together, in silence, and redraw the page for as long as they run. */
  startSources(at) {
    const sources = this.clips.map(({ buffer }) => new AudioBufferSourceNode(context, { buffer, loop: this.loop }));
    // A browser may not advance a source that is not connected to the output, so each is connected
    // through a gain of 0.
    const mute = new GainNode(context, { gain: 0 });
    mute.connect(context.destination);
    for (const source of sources) source.connect(mute);
    for (const source of sources) source.start(at);
    this.sources = sources;
    this.startedAt = at;
    sources[0].onended = () => {
      if (sources === this.sources) this.stop();
    };
    const redraw = () => {
      if (sources !== this.sources) return;
      this.onChange();
      requestAnimationFrame(redraw);
    };
    requestAnimationFrame(redraw);
  }

  fadeOutPlaying(at) {
    const { index, since, fadeOut } = this.playing;
    fadeOut(at);
    this.clips[index].playedS += at - since;
    this.playing = null;
  }

  stop() {
    if (!this.playing) return;
    const at = nextChangeTime();
    this.fadeOutPlaying(at);
    for (const source of this.sources) source.stop(at + FADE_S + SCHEDULE_AHEAD_S);
    this.sources = null;
    this.onChange();
  }

  /** The playback position, from 0 at the start of the clips to 1 at their end. */
  get position() {
    return this.playing ? (Math.max(0, context.currentTime - this.startedAt) / this.duration) % 1 : 0;
  }

  /** The share of the required listening time for which a clip has been audible in total, up to 1. */
  heardShare(index) {
    if (!this.clips[index]) return 0;
    let heardS = this.clips[index].playedS;
    if (index === this.playing?.index) heardS += Math.max(0, context.currentTime - this.playing.since);
    return Math.min(1, heardS / Math.min(this.duration, MAX_REQUIRED_LISTENING_S));
  }

  playCount(index) {
    return this.clips[index]?.playCount ?? 0;
  }
}
