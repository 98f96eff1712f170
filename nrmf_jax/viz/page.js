// Plays the figures of _page.py: one viewport each, skinned in the vertex shader.
const $ = (selector) => document.querySelector(selector);
const scene = JSON.parse($("#scene").textContent);
const canvas = $("canvas");
const gl = canvas.getContext("webgl2", { alpha: false, stencil: true, preserveDrawingBuffer: true });

document.title = scene.title;
$("#legend").textContent = scene.legend;
for (const { label } of scene.figures) $("#labels").appendChild(document.createElement("div")).textContent = label;
if (!gl) {
  $("#help").textContent = "This browser has no WebGL 2. Turn it on, or ask nrmf view for a .gif or a .png.";
  throw new Error("no WebGL 2");
}

// Points are relative to the camera's target, in units of the figure's size.
const HEADER = `#version 300 es
  precision highp float;
  uniform mat3 axes;
  uniform vec3 lens, target;
  uniform float size, ground, tile, shadow;
  vec4 project(vec3 point) {
    vec3 seen = point * axes;
    float depth = lens.z - seen.z;
    return vec4(seen.xy * lens.xy, depth - 0.1, depth);
  }`;

function link(vertex, fragment) {
  const program = gl.createProgram();
  for (const [kind, source] of [[gl.VERTEX_SHADER, vertex], [gl.FRAGMENT_SHADER, fragment]]) {
    const shader = gl.createShader(kind);
    gl.shaderSource(shader, HEADER + source);
    gl.compileShader(shader);
    if (!gl.getShaderParameter(shader, gl.COMPILE_STATUS)) throw new Error(gl.getShaderInfoLog(shader));
    gl.attachShader(program, shader);
  }
  gl.linkProgram(program);
  return program;
}

const floorProgram = link(
  `out vec2 at;
  void main() {
    at = 6.0 * vec2(gl_VertexID / 2, gl_VertexID % 2) - 3.0;
    gl_Position = project(vec3(at.x, ground, at.y));
  }`,
  `in vec2 at;
  out vec4 pixel;
  void main() {
    vec2 waves = sin(3.14159265 / tile * (size * at + target.xz));
    vec2 sides = clamp(waves / (fwidth(waves) + 1e-6), -1.0, 1.0);
    pixel = vec4(0.27, 0.35, 0.51, exp(-0.9 * dot(at, at)) * (0.133 + 0.04 * sides.x * sides.y));
  }`,
);

const skinProgram = link(
  `layout(location = 0) in vec3 vertex;
  layout(location = 1) in vec3 restNormal;
  layout(location = 2) in vec4 joints;
  layout(location = 3) in vec4 weights;
  uniform highp sampler2D pivots, positions, columns, paint;
  out vec3 normal, colour;
  out float missing;
  vec3 fetch(highp sampler2D table, int column, int row) { return texelFetch(table, ivec2(column, row), 0).xyz; }
  void main() {
    vec3 point = vec3(0);
    normal = colour = vec3(0);
    missing = 0.0;
    for (int k = 0; k < 4; k++) {
      int j = int(joints[k]);
      mat3 turn = mat3(fetch(columns, 0, j), fetch(columns, 1, j), fetch(columns, 2, j));
      point += weights[k] * (turn * (vertex - fetch(pivots, 0, j)) + fetch(positions, 0, j)) / size;
      normal += weights[k] * (turn * restNormal) * axes;
      colour += weights[k] * fetch(paint, 0, j);
      missing += float(turn[0] == vec3(0));
    }
    vec3 slant = 0.35 * axes[0] - 0.25 * cross(axes[0], vec3(0, 1, 0)) - vec3(0, 1, 0);
    gl_Position = project(point + shadow * (point.y - ground) * slant);
  }`,
  `in vec3 normal, colour;
  in float missing;
  out vec4 pixel;
  void main() {
    if (missing > 0.0) discard;
    vec3 n = normalize(normal);
    float key = clamp(dot(n, vec3(-0.45, 0.6, 0.66)) / 2.0 + 0.5, 1e-3, 1.0);
    vec3 lit = colour * (0.36 + 0.62 * key * key + 0.08 * n.z) + 0.133 * pow(key, 24.0);
    pixel = shadow > 0.0 ? vec4(0.16, 0.19, 0.27, 0.16) : vec4(lit, 1);
  }`,
);

function decode(text, Type) {
  const binary = atob(text);
  const bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Type(bytes.buffer);
}

function upload(figure) {
  const mesh = gl.createVertexArray();
  gl.bindVertexArray(mesh);
  const attributes = [
    [figure.vertices, 3, gl.FLOAT],
    [figure.normals, 3, gl.HALF_FLOAT],
    [figure.joints, 4, gl.UNSIGNED_SHORT],
    [figure.weights, 4, gl.HALF_FLOAT],
  ];
  attributes.forEach(([text, width, type], location) => {
    gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
    gl.bufferData(gl.ARRAY_BUFFER, decode(text, Uint8Array), gl.STATIC_DRAW);
    gl.enableVertexAttribArray(location);
    gl.vertexAttribPointer(location, width, type, false, 0, 0);
  });
  const faces = decode(figure.faces, Uint32Array);
  gl.bindBuffer(gl.ELEMENT_ARRAY_BUFFER, gl.createBuffer());
  gl.bufferData(gl.ELEMENT_ARRAY_BUFFER, faces, gl.STATIC_DRAW);
  return {
    ...figure,
    mesh,
    corners: faces.length,
    pivots: decode(figure.pivots, Float32Array),
    positions: decode(figure.positions, Float32Array),
    columns: decode(figure.columns, Uint16Array),
    paint: decode(figure.paint, Uint8Array),
    doubtful: decode(figure.doubtful, Uint8Array),
    targets: decode(figure.targets, Float32Array),
  };
}

const figures = scene.figures.map(upload);
gl.useProgram(skinProgram);
gl.pixelStorei(gl.UNPACK_ALIGNMENT, 2);
["pivots", "positions", "columns", "paint"].forEach((name, unit) => {
  gl.activeTexture(gl.TEXTURE0 + unit);
  gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.NEAREST);
  gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MAG_FILTER, gl.NEAREST);
  gl.uniform1i(gl.getUniformLocation(skinProgram, name), unit);
});
gl.enable(gl.BLEND);
gl.blendFunc(gl.SRC_ALPHA, gl.ONE_MINUS_SRC_ALPHA);
gl.stencilOp(gl.KEEP, gl.KEEP, gl.INCR);
gl.stencilFunc(gl.EQUAL, 0, 255);

function use(program, uniforms) {
  gl.useProgram(program);
  for (const [name, value] of Object.entries(uniforms)) {
    const location = gl.getUniformLocation(program, name);
    if (value.length === 9) gl.uniformMatrix3fv(location, false, value);
    else if (value.length === 3) gl.uniform3fv(location, value);
    else gl.uniform1f(location, value);
  }
}

const fps = Math.max(...figures.map((figure) => figure.fps));
const last = Math.round(fps * Math.max(...figures.map((figure) => (figure.frames - 1) / figure.fps)));
const HOME = { yaw: 0, pitch: scene.pitch, zoom: 1 };
const state = { ...HOME, frame: 0, playing: false };

const frameOf = (figure, frame) => Math.min(Math.round((frame * figure.fps) / fps), figure.frames - 1);
const isDoubtful = (frame) => figures.some((figure) => figure.doubtful[frameOf(figure, frame)]);

// Marks the doubtful stretches under the slider.
function markDoubts() {
  const stops = [];
  for (let frame = 0, before = false; frame <= last; frame++) {
    if (isDoubtful(frame) === before) continue;
    const place = `${(100 * frame) / (last + 1)}%`;
    stops.push(before ? `#e2343c ${place}, transparent ${place}` : `transparent ${place}, #e2343c ${place}`);
    before = !before;
  }
  if (stops.length) $("#timeline").style.backgroundImage = `linear-gradient(to right, ${stops.join(", ")})`;
}

function drawFigure(figure, aspect) {
  const frame = frameOf(figure, Math.floor(state.frame));
  // A table of one row serves all frames.
  const row = (array, width) => (array.length > width ? array.subarray(frame * width, (frame + 1) * width) : array);
  const tables = [
    [figure.pivots, 1, gl.RGB32F, gl.FLOAT],
    [row(figure.positions, 3 * figure.parts), 1, gl.RGB32F, gl.FLOAT],
    [row(figure.columns, 9 * figure.parts), 3, gl.RGB16F, gl.HALF_FLOAT],
    [row(figure.paint, 4 * figure.parts), 1, gl.RGBA8, gl.UNSIGNED_BYTE, gl.RGBA],
  ];
  tables.forEach(([data, width, format, type, channels = gl.RGB], unit) => {
    gl.activeTexture(gl.TEXTURE0 + unit);
    gl.texImage2D(gl.TEXTURE_2D, 0, format, width, figure.parts, 0, channels, type, data);
  });

  const [sy, cy] = [Math.sin(figure.yaw + state.yaw), Math.cos(figure.yaw + state.yaw)];
  const [sp, cp] = [Math.sin(state.pitch), Math.cos(state.pitch)];
  const focal = 1.85 * scene.distance * state.zoom * Math.min(1, aspect / figure.breadth);
  const target = row(figure.targets, 3);
  const uniforms = {
    axes: [cy, 0, -sy, -sy * sp, cp, -cy * sp, sy * cp, sp, cy * cp],
    lens: [focal / aspect, focal, scene.distance],
    ground: (figure.floor - target[1]) / figure.size,
    target,
    size: figure.size,
    tile: figure.tile,
  };
  gl.bindVertexArray(figure.mesh);
  use(floorProgram, uniforms);
  gl.drawArrays(gl.TRIANGLE_STRIP, 0, 4);
  // The stencil lets the shadow darken each pixel once.
  for (const [shadow, test] of [[1, gl.STENCIL_TEST], [0, gl.DEPTH_TEST]]) {
    gl.enable(test);
    use(skinProgram, { ...uniforms, shadow });
    gl.drawElements(gl.TRIANGLES, figure.corners, gl.UNSIGNED_INT, 0);
    gl.disable(test);
  }
}

function draw() {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight].map((side) => Math.round(side * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const room = (across) => Math.min(width / across / 0.7, height / Math.ceil(figures.length / across));
  const across = figures.reduce((best, _, i) => (room(i + 1) > room(best) ? i + 1 : best), 1);
  const [w, h] = [width / across, height / Math.ceil(figures.length / across)];
  $("#labels").style.gridTemplateColumns = `repeat(${across}, 1fr)`;
  gl.clearColor(1, 1, 1, 1);
  gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT | gl.STENCIL_BUFFER_BIT);
  figures.forEach((figure, i) => {
    gl.viewport((i % across) * w, height - (Math.floor(i / across) + 1) * h, w, h);
    drawFigure(figure, w / h);
  });
  const frame = Math.floor(state.frame);
  $("#scrub").value = frame;
  $("#clock").textContent = `${(frame / fps).toFixed(2)} s, frame ${frame}${isDoubtful(frame) ? ", doubtful" : ""}`;
  $("#play").textContent = state.playing ? "Pause" : "Play";
}

let request, previous;
function tick(now) {
  const elapsed = Math.min(now - (previous ?? now), 250) / 1000;
  previous = now;
  state.frame = (state.frame + elapsed * fps * $("#speed").value) % (last + 1);
  draw();
  request = requestAnimationFrame(tick);
}

function change(changes) {
  const wasPlaying = state.playing;
  Object.assign(state, changes);
  if (state.playing !== wasPlaying) {
    previous = undefined;
    if (state.playing) request = requestAnimationFrame(tick);
    else cancelAnimationFrame(request);
  }
  if (!state.playing || !wasPlaying) draw();
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const seek = (frame) => change({ frame: clamp(frame, 0, last), playing: false });
let pointer;
$("#scrub").max = last;
$("#scrub").oninput = (event) => seek(Number(event.target.value));
$("#play").onclick = () => change({ playing: !state.playing });
canvas.ondblclick = () => change(HOME);
canvas.onpointerdown = (event) => (pointer = event);
onpointerup = onpointercancel = () => (pointer = undefined);
onpointermove = (event) => {
  if (!pointer) return;
  const [dx, dy] = [event.clientX - pointer.clientX, event.clientY - pointer.clientY];
  pointer = event;
  change({ yaw: state.yaw - dx / 150, pitch: clamp(state.pitch + dy / 150, -0.15, 1.5) });
};
canvas.onwheel = (event) => {
  event.preventDefault();
  change({ zoom: clamp(state.zoom * Math.exp(-event.deltaY / 800), 0.2, 8) });
};
onkeydown = (event) => {
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (event.target.matches?.("select") || !(step || event.key === " ")) return;
  event.preventDefault();
  if (step) seek(Math.floor(state.frame) + step);
  else $("#play").click();
};
onresize = draw;
markDoubts();
change({ playing: last > 0 && !matchMedia("(prefers-reduced-motion: reduce)").matches });
