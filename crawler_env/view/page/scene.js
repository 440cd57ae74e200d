// Paints one run on a canvas, far things first.

const LIGHT = [-0.45, -0.35, 0.82];
const FOG_START = 3, FOG_END = 10.5; // In cells of the ground's grid
const TRAIL_FRAMES = 900, STRAIN_SHADES = 16;

const css = (colour, shade = 1) => `rgb(${colour[0] * shade | 0},${colour[1] * shade | 0},${colour[2] * shade | 0})`;

/** A context that is as sharp as the screen, and counts in the page's pixels. */
function fitted(canvas) {
  const ratio = Math.min(window.devicePixelRatio, 2);
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((each) => Math.round(each * ratio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const context = canvas.getContext("2d");
  context.setTransform(ratio, 0, 0, ratio, 0, 0);
  return context;
}

/** Lines that are gathered by their style, since each stroke of a canvas has a high fixed cost. */
class Batch {
  constructor(pen) {
    Object.assign(this, { pen, styles: new Map() });
  }

  add(points, colour, width) {
    const key = colour + width;
    if (!this.styles.has(key)) this.styles.set(key, { colour, width, lines: [] });
    this.styles.get(key).lines.push(points);
  }

  stroke() {
    const { pen } = this;
    for (const { colour, width, lines } of this.styles.values()) {
      pen.beginPath();
      for (const line of lines) line.forEach(({ x, y }, k) => (k ? pen.lineTo(x, y) : pen.moveTo(x, y)));
      Object.assign(pen, { strokeStyle: colour, lineWidth: width });
      pen.stroke();
    }
    this.styles.clear();
  }
}

class Scene {
  constructor(run, canvas, inks) {
    Object.assign(this, { run, canvas, inks });
    this.anchor = null; // Where the camera stays while it does not follow
  }

  paint(time, camera, shown) {
    const { run, canvas } = this;
    const state = run.stateAt(time);
    if (shown.follow || !this.anchor) this.anchor = state.focus;
    this.lens = camera.lens(this.anchor, run.body.reach, canvas.clientWidth, canvas.clientHeight);
    this.pen = fitted(canvas);
    this.pen.fillStyle = css(run.world.background);
    this.pen.fillRect(0, 0, canvas.clientWidth, canvas.clientHeight);
    // The grid grows coarser as the camera backs away.
    this.cell = run.world.cell * 2 ** Math.max(0, Math.round(-Math.log2(camera.zoom)));
    if (run.world.floor) {
      this.ground();
      this.shadow(state);
    } else this.specks(state);
    this.obstacles();
    this.marks(state);
    const points = this.projected(state.positions);
    this.faces(state, points, shown.strain);
    this.linksAndMasses(state, points, shown.strain);
    if (shown.forces) this.forces(state, points);
  }

  projected(flat, height = (_x, _y, z) => z) {
    return Array.from({ length: flat.length / 3 }, (_, index) => {
      const [x, y, z] = row(flat, index);
      return this.lens.project(x, y, height(x, y, z));
    });
  }

  onGround(x, y) {
    return this.lens.project(x, y, this.run.groundHeight(x, y));
  }

  isVisible(points) {
    const { width, height } = this.lens;
    return points.every((each) => each.scale > 0)
      && points.some((each) => each.x > 0) && points.some((each) => each.x < width)
      && points.some((each) => each.y > 0) && points.some((each) => each.y < height);
  }

  fog(point) {
    const { target } = this.lens;
    const away = Math.hypot(point[0] - target[0], point[1] - target[1]) / this.cell;
    return clamp((away - FOG_START) / (FOG_END - FOG_START), 0, 1);
  }

  trace(points) {
    this.pen.beginPath();
    for (const each of points) this.pen.lineTo(each.x, each.y);
  }

  fill(points, colour) {
    this.trace(points);
    this.pen.fillStyle = colour;
    this.pen.fill();
  }

  stroke(points, colour, width) {
    this.trace(points);
    this.pen.strokeStyle = colour;
    this.pen.lineWidth = width;
    this.pen.stroke();
  }

  disc(x, y, radius, colour) {
    this.pen.beginPath();
    this.pen.arc(x, y, Math.max(radius, 0), 0, 2 * Math.PI);
    this.pen.fillStyle = colour;
    this.pen.fill();
  }

  ground() {
    const { run, inks, lens } = this;
    const pieces = run.world.terrain ? 2 : 1;
    const [step, reach] = [this.cell / pieces, 11 * pieces];
    const [first, second] = [0, 1].map((axis) => pieces * Math.round(lens.target[axis] / this.cell) - reach);
    const lines = Array.from({ length: 2 * reach + 1 }, (_, k) => k);
    const places = lines.map((i) => lines.map((j) => {
      const [x, y] = [(first + i) * step, (second + j) * step];
      return [x, y, run.groundHeight(x, y)];
    }));
    const pixels = places.map((line) => line.map((each) => lens.project(...each)));
    const around = (grid, i, j) => [grid[i][j], grid[i + 1][j], grid[i + 1][j + 1], grid[i][j + 1]];
    const tiles = [];
    for (let i = 0; i < 2 * reach; i++) {
      for (let j = 0; j < 2 * reach; j++) {
        const [fog, points] = [this.fog([(first + i + 0.5) * step, (second + j + 0.5) * step]), around(pixels, i, j)];
        if (fog < 1 && this.isVisible(points)) tiles.push({ i, j, fog, points });
      }
    }
    tiles.sort((one, other) => one.points[0].scale - other.points[0].scale);
    for (const { i, j, fog, points } of tiles) {
      const checker = (Math.floor((first + i) / pieces) + Math.floor((second + j) / pieces)) & 1;
      const shade = 1 + 0.45 * (dot(normalOf(around(places, i, j)), LIGHT) - LIGHT[2]) + 0.03 * checker;
      const colour = css(mix(inks.soil.map((each) => each * shade), run.world.background, fog));
      this.fill(points, colour);
      if (pieces > 1) this.stroke([points[1], points[0], points[3]], colour, 1); // It hides the seams.
    }
    const grid = new Batch(this.pen);
    for (const { i, j, fog, points } of tiles) {
      const edges = [...(j % pieces ? [] : [points[1]]), points[0], ...(i % pieces ? [] : [points[3]])];
      if (edges.length > 1) grid.add(edges, css(mix(inks.grid, run.world.background, Math.round(8 * fog) / 8)), 0.7);
    }
    grid.stroke();
  }

  /** With no floor, these show the motion. They drift with any current. */
  specks(state) {
    const { world, body } = this.run;
    const drift = world.current.map((each) => each * state.time);
    const spacing = this.cell * (body.planar ? 0.5 : 1);
    const lines = (body.planar ? [14, 0, 8] : [5, 5, 3]).map((reach, axis) => {
      const middle = Math.round((this.lens.target[axis] - drift[axis]) / spacing);
      return Array.from({ length: 2 * reach + 1 }, (_, k) => drift[axis] + spacing * (middle + k - reach));
    });
    for (const x of lines[0]) for (const y of lines[1]) for (const z of lines[2]) {
      const point = this.lens.project(x, y, z);
      if (point.scale > 0) this.disc(point.x, point.y, 1.5, css(this.inks.speck));
    }
  }

  shadow(state) {
    const { body } = this.run;
    const colour = css(mix(this.inks.soil, this.inks.ink, 0.13));
    const points = this.projected(state.positions, (x, y) => this.run.groundHeight(x, y));
    if (body.planar && body.faces.length) this.flatShadow(state, colour);
    for (let face = 0; !body.planar && face < body.faces.length / 4; face++) {
      this.fill(Array.from(row(body.faces, face, 4), (mass) => points[mass]), colour);
    }
    for (const link of body.links) {
      const ends = Array.from(row(body.pairs, link, 2), (mass) => points[mass]);
      if (this.isVisible(ends)) this.stroke(ends, colour, body.linkWidths[link] * ends[0].scale);
    }
  }

  /** Seen from above, a planar body's faces are lines. They get some depth, and overlaps are merged. */
  flatShadow({ positions }, colour) {
    const { body, world } = this.run;
    const spans = Array.from({ length: body.faces.length / 4 }, (_, face) => {
      const along = Array.from(row(body.faces, face, 4), (mass) => positions[3 * mass]);
      return [Math.min(...along), Math.max(...along)];
    }).sort((one, other) => one[0] - other[0]);
    const merged = [];
    for (const span of spans) {
      const last = merged.at(-1);
      if (last && span[0] <= last[1] && !world.terrain) last[1] = Math.max(last[1], span[1]);
      else merged.push(span);
    }
    for (const [low, high] of merged) {
      const corners = [[low, -0.15], [high, -0.15], [high, 0.15], [low, 0.15]];
      this.fill(corners.map(([x, y]) => this.onGround(x, y)), colour);
    }
  }

  obstacles() {
    const { world } = this.run;
    const tiles = [];
    for (let index = 0; index < world.tileNormals.length / 3; index++) {
      const [corners, normal] = [row(world.tiles, index, 12), row(world.tileNormals, index)];
      const middle = mix(row(corners, 0), row(corners, 2), 0.5);
      const sight = middle.map((each, k) => each - this.lens.eye[k]);
      const fog = this.fog(middle);
      if (fog === 1 || dot(sight, normal) > 0) continue;
      const points = this.projected(corners);
      if (this.isVisible(points)) tiles.push({ index, normal, fog, points, away: dot(sight, sight) });
    }
    tiles.sort((one, other) => other.away - one.away);
    for (const { index, normal, fog, points } of tiles) {
      const tone = (shade) => css(mix(this.inks.stone.map((each) => each * shade), world.background, fog));
      const colour = tone(0.88 + 0.2 * dot(normal, LIGHT));
      this.fill(points, colour);
      row(world.tileEdges, index, 4).forEach((isEdge, side) =>
        this.stroke([points[side], points[(side + 1) % 4]], isEdge ? tone(0.6) : colour, 1));
    }
  }

  /** The trail and the goal. */
  marks({ frame, centre, goal }) {
    const { run } = this;
    const spot = ([x, y, z]) =>
      (run.world.floor && !run.world.tiles.length ? this.onGround(x, y) : this.lens.project(x, y, z));
    const trail = [spot(centre)];
    for (let k = frame; k >= Math.max(frame - TRAIL_FRAMES, 0); k--) {
      const point = spot(row(run.centres, k));
      if (point.scale < 0 || (k < frame && run.endsAt(k))) break;
      trail.push(point);
    }
    this.stroke(trail, css(this.inks.trail), 2);
    if (Number.isNaN(goal[0])) return;
    const ring = Array.from({ length: 25 }, (_, k) => this.onGround(
      goal[0] + run.body.goalRadius * Math.cos(k * Math.PI / 12),
      goal[1] + run.body.goalRadius * Math.sin(k * Math.PI / 12),
    ));
    if (this.isVisible(ring)) this.stroke(ring, css(this.inks.goal), 3);
  }

  linkColour(link, strains, byStrain) {
    const strain = byStrain ? Math.round(STRAIN_SHADES * strains[link]) / STRAIN_SHADES : 0;
    const plain = Array.from(row(this.run.body.linkColours, link));
    return mix(plain, strain > 0 ? this.inks.stretched : this.inks.squeezed, Math.abs(strain));
  }

  /** An opaque body's faces come with their sides. Another's lie behind all of its links. */
  faces({ positions, strains }, points, byStrain) {
    const { body } = this.run;
    const faces = [];
    for (let index = 0; index < body.faces.length / 4; index++) {
      const masses = Array.from(row(body.faces, index, 4));
      const corners = masses.map((mass) => points[mass]);
      const normal = normalOf(masses.map((mass) => row(positions, mass)));
      const sight = row(positions, masses[0]).map((each, k) => each - this.lens.eye[k]);
      if (!this.isVisible(corners) || (!body.planar && dot(sight, normal) > 0)) continue;
      faces.push({ index, corners, normal, scale: corners.reduce((sum, each) => sum + each.scale / 4, 0) });
    }
    faces.sort((one, other) => one.scale - other.scale);
    const batch = new Batch(this.pen);
    const sides = ({ index, corners, scale }) => row(body.faceLinks, index, 4).forEach((link, side) => {
      if (link < 0 || !body.opaque) return;
      const width = Math.max(Math.round(body.linkWidths[link] * scale), 1);
      batch.add([corners[side], corners[(side + 1) % 4]], css(this.linkColour(link, strains, byStrain), 0.75), width);
    });
    for (const face of faces) {
      const shade = body.planar ? 1 : 0.86 + 0.14 * dot(face.normal, LIGHT);
      this.fill(face.corners, css(row(body.faceColours, face.index), shade));
      sides(face);
      if (!body.planar) batch.stroke(); // In a plane no face hides another, so all sides come last.
    }
    batch.stroke();
  }

  linksAndMasses({ strains }, points, byStrain) {
    const { body } = this.run;
    // A link goes just before its farther mass, so both its masses cover its ends.
    const items = [
      ...Array.from(body.links, (link) => {
        const ends = Array.from(row(body.pairs, link, 2), (mass) => points[mass]);
        return { link, ends, scale: Math.min(ends[0].scale, ends[1].scale) * (1 - 1e-9) };
      }),
      ...Array.from(body.masses, (mass) => ({ mass, scale: points[mass].scale })),
    ].filter((each) => each.scale > 0).sort((one, other) => one.scale - other.scale);
    for (const { link, ends, mass, scale } of items) {
      if (ends) {
        const [colour, width] = [this.linkColour(link, strains, byStrain), body.linkWidths[link] * scale];
        this.stroke(ends, css(colour, 0.75), Math.max(width, 1));
        if (width > 3) this.stroke(ends, css(colour), 0.65 * width);
        continue;
      }
      const [{ x, y }, radius] = [points[mass], body.radius * scale];
      const colour = Array.from(row(body.massColours, mass));
      const ball = this.pen.createRadialGradient(x - radius / 3, y - radius / 3, 0, x, y, radius);
      ball.addColorStop(0, css(mix(colour, [255, 255, 255], 0.55)));
      ball.addColorStop(0.8, css(colour));
      this.disc(x, y, radius, ball);
    }
  }

  forces({ positions, arrows }, tails) {
    const colour = css(this.inks.force);
    this.projected(positions.map((each, k) => each + arrows[k])).forEach((tip, mass) => {
      const tail = tails[mass];
      const length = Math.hypot(tip.x - tail.x, tip.y - tail.y);
      if (length < 3 || !this.isVisible([tail, tip])) return;
      const share = Math.min(0.6, 11 / length);
      const [x, y] = [share * (tail.x - tip.x), share * (tail.y - tip.y)];
      const wing = (way) => ({ x: tip.x + x - way * y, y: tip.y + y + way * x });
      this.stroke([tail, wing(0)], colour, 3);
      this.fill([tip, wing(0.42), wing(-0.42)], colour);
    });
  }
}

function normalOf([a, b, c, d]) {
  const [u, v] = [[c[0] - a[0], c[1] - a[1], c[2] - a[2]], [d[0] - b[0], d[1] - b[1], d[2] - b[2]]];
  const across = [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]];
  const length = Math.hypot(...across) || 1;
  return across.map((each) => each / length);
}
