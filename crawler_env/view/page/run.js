// One run's numbers, and its state at any time. Lengths are in body sizes.

const ARRAY_TYPES = {
  i1: Int8Array, u1: Uint8Array, i2: Int16Array, i4: Int32Array, f4: Float32Array, f8: Float64Array,
};

/** For JSON.parse: turns each packed array into a typed one. */
function unpacked(_key, value) {
  if (typeof value?.zeros === "number") return new Float32Array(value.zeros);
  if (typeof value?.base64 !== "string") return value;
  const text = atob(value.base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
  const stored = new ARRAY_TYPES[value.type](bytes.buffer);
  return value.unit === 1 ? stored : new Float32Array(stored).map((each) => each * value.unit);
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const mix = (one, other, share) => one.map((each, k) => each + share * (other[k] - each));
const row = (array, index, width = 3) => array.subarray(index * width, (index + 1) * width);

class Run {
  constructor(data) {
    Object.assign(this, data);
    this.frames = this.elapsed.length;
    this.duration = this.elapsed[this.frames - 1];
  }

  /** The last frame at or before a time. */
  frameAt(time) {
    let [low, high] = [0, this.frames - 1];
    while (low < high) {
      const middle = (low + high + 1) >> 1;
      if (this.elapsed[middle] <= time) low = middle;
      else high = middle - 1;
    }
    return low;
  }

  /** Whether a new episode, or nothing, comes after this frame. */
  endsAt(frame) {
    return !(this.times[frame + 1] > this.times[frame]);
  }

  stateAt(time) {
    const frame = this.frameAt(time);
    const next = this.endsAt(frame) ? frame : frame + 1;
    const share = (time - this.elapsed[frame]) / (this.elapsed[next] - this.elapsed[frame] || Infinity);
    const between = (array) => {
      const width = array.length / this.frames;
      return mix(Float64Array.from(row(array, frame, width)), row(array, next, width), share);
    };
    const centre = between(this.centres);
    return {
      frame,
      time: between(this.times)[0],
      focus: [centre[0], centre[1], between(this.focusHeights)[0]],
      spot: [centre[0], centre[1], between(this.trailHeights)[0]],
      floors: between(this.floors),
      positions: between(this.arms).map((each, k) => each + centre[k % 3]),
      arrows: between(this.arrows),
      strains: between(this.strains),
      goalRing: this.goals[frame] < 0 ? null : row(this.goalRings, this.goals[frame], 3 * this.ringPoints),
    };
  }
}
