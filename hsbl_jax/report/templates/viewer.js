// Turns the still picture of the structure into a 3D view. If anything is missing, the still stays.
(async () => {
  "use strict";
  const byId = (id) => document.getElementById(id);
  const [section, view, choice, clear, tip] =
    ["structure", "view", "view-choice", "view-clear", "view-tip"].map(byId);
  if (!window.DecompressionStream || !document.createElement("canvas").getContext("webgl")) return;

  const unpack = (id) => {
    const bytes = Uint8Array.from(atob(byId(id).textContent), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  };
  const library = document.createElement("script");
  library.textContent = await unpack("view-library");
  document.head.append(library);
  const scene = JSON.parse(await unpack("view-data"));

  const AXES = [0, 1, 2];
  const plus = (a, b, times = 1) => AXES.map((i) => a[i] + times * b[i]);
  const cross = (a, b) => AXES.map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
  const unit = (a) => a.map((x) => x / Math.hypot(...a));
  const columns = (points) => Object.fromEntries([..."xyz"].map((axis, i) => [axis, points.map((p) => p && p[i])]));

  // The four sides and two ends of a bar. A line could be pointed at only near its ends.
  function bar(start, end, radius) {
    const chord = plus(end, start, -1);
    if (!Math.hypot(...chord)) return [];
    const u = unit(cross(chord, Math.abs(unit(chord)[2]) < 0.9 ? [0, 0, 1] : [1, 0, 0]));
    const v = unit(cross(chord, u));
    const ring = (at) => [[1, 1], [1, -1], [-1, -1], [-1, 1]].map(([a, b]) => plus(plus(at, u, a * radius), v, b * radius));
    const [near, far] = [ring(start), ring(end)];
    return [near, far, ...near.map((_, n) => [near[n], near[(n + 1) % 4], far[(n + 1) % 4], far[n]])];
  }

  // One mesh for the pieces whose part passes `wanted`. Each vertex carries its part's name.
  function mesh(points, kinds, wanted, radius, shares, style) {
    const corners = [], parts = [], i = [], j = [], k = [];
    const shapes = {
      faces: (at) => [at],
      members: (at) => bar(at[0], at[1], radius),
      dots: ([at]) => bar(plus(at, [0, 0, -2.5 * radius]), plus(at, [0, 0, 2.5 * radius]), 2.5 * radius),
    };
    for (const kind of kinds) {
      for (const [part, ...nodes] of scene[kind]) {
        if (!wanted(part)) continue;
        for (const polygon of shapes[kind](nodes.map((node) => points[node]))) {
          // The fan starts at the second node, which on a curved element is the middle of an edge.
          const first = corners.length, count = polygon.length;
          for (let n = 2; n < count; n++) i.push(first + 1), j.push(first + n), k.push(first + (n + 1) % count);
          for (const corner of polygon) corners.push(corner), parts.push(part);
        }
      }
    }
    // A plain colour is a scale too: plotly.js would keep the scale of the view before.
    const ramp = shares ? scene.ramp : [style.color, style.color];
    const colouring = {
      intensity: parts.map((part) => shares?.[part] ?? 0), cmin: 0, cmax: 1, showscale: false,
      colorscale: ramp.map((colour, n) => [n / (ramp.length - 1), colour]),
    };
    return {
      type: "mesh3d", ...columns(corners), i, j, k, flatshading: true, hoverinfo: "none",
      lighting: { ambient: 0.78, diffuse: 0.3, specular: 0, fresnel: 0 },
      customdata: parts.map((part) => scene.parts[part] ?? "In no substructure"), ...colouring, ...style,
    };
  }

  const lines = (runs, color, width) => ({
    type: "scatter3d", mode: "lines", hoverinfo: "skip", line: { color, width },
    ...columns(runs.flatMap((run) => [...run, null])),
  });
  const markers = (points, what, marker) => ({
    type: "scatter3d", mode: "markers", hoverinfo: "none", marker, ...columns(points),
    customdata: scene.sensors.names.map((name) => `Sensor ${name}${what}`),
  });
  // Edges would cover a fine mesh, and they take the pointer from the faces beneath them.
  const edges = (points) => lines(
    (scene.faces.length > 3000 ? [] : scene.faces).map(([, ...nodes]) => [...nodes, nodes[0]].map((node) => points[node])),
    "#9aa3ae", 1,
  );

  function traces() {
    const { blue, rust, grey } = scene.colours, { points, sensors } = scene, radius = 0.004 * scene.grid;
    const field = scene.fields[choice.selectedIndex], opacity = clear.checked ? 0.45 : 1;
    const [thin, flat] = [["members", "dots"], ["faces"]];
    section.dataset.shows = field ? "field" : "mode";
    if (!field) {
      const mode = scene.modes[choice.selectedIndex - scene.fields.length];
      return [
        mesh(mode.points, thin, () => true, 0.7 * radius, null, { color: "#a9bfd9" }),
        mesh(mode.points, flat, () => true, radius, null, { color: "#a9bfd9", opacity }),
        edges(mode.points),
        lines(mode.measured.map((at, n) => [at, mode.modelled[n]]), rust, 4),
        markers(mode.measured, ", measured", { color: rust, size: 7, symbol: "circle-open", line: { width: 3 } }),
        markers(mode.modelled, ", model", { color: blue, size: 3.5 }),
      ];
    }
    byId("view-top").textContent = field.top;
    const strong = (part) => field.shares[part] > scene.strong, weak = (part) => part >= 0 && !strong(part);
    return [
      mesh(points, [...thin, ...flat], strong, 1.8 * radius, field.shares),
      mesh(points, thin, weak, radius, field.shares),
      mesh(points, thin, (part) => part < 0, 0.6 * radius, null, { color: grey }),
      mesh(points, flat, weak, radius, field.shares, { opacity }),
      mesh(points, flat, (part) => part < 0, radius, null, { color: grey, opacity }),
      edges(points),
      lines(sensors.points.map((at, n) => [at, sensors.tips[n]]), blue, 5),
      markers(sensors.points, "", { color: blue, size: 4.5 }),
    ];
  }

  // The pointer finds the nearest surface, so a damaged part behind others carries its name.
  function labels() {
    const field = scene.fields[choice.selectedIndex];
    const ranked = [...(field?.shares.entries() ?? [])].filter(([, share]) => share > scene.strong);
    return ranked.sort((a, b) => b[1] - a[1]).slice(0, scene.labels).flatMap(([part], place) => {
      const pieces = [...scene.faces, ...scene.members, ...scene.dots].filter(([own]) => own === part);
      if (!pieces.length) return [];
      const nodes = pieces[pieces.length >> 1].slice(1);
      const [x, y, z] = nodes.reduce((sum, node) => plus(sum, scene.points[node], 1 / nodes.length), [0, 0, 0]);
      const text = scene.parts[part].split("\n")[0].slice(0, 40).replace(/[&<>]/g, (c) => `&#${c.charCodeAt(0)};`);
      return [{ x, y, z, text, ax: place % 2 ? 50 : -50, ay: -60 - 22 * (place >> 1), arrowhead: 0, arrowwidth: 1, bgcolor: "#fff" }];
    });
  }

  // One box holds every view, so that the structure keeps its place and its proportions.
  const everything = [...scene.points, ...scene.sensors.points];
  const half = AXES.map((i) => everything.reduce((most, p) => Math.max(most, Math.abs(p[i])), 0));
  const reach = half.map((x) => x + 0.2 * scene.grid);
  const vector = ([x, y, z]) => ({ x, y, z });
  section.classList.add("live");
  const tall = half[2] + scene.eye[2] * Math.hypot(half[0], half[1]);
  const fit = Math.max(tall, Math.hypot(half[0], half[1]) * view.clientHeight / view.clientWidth);
  const distance = (2.3 * fit + 0.5 * Math.hypot(half[0], half[1])) / scene.grid;
  const layout = {
    margin: { l: 0, r: 0, t: 0, b: 0 }, showlegend: false, uirevision: "kept",
    scene: {
      ...Object.fromEntries(AXES.map((i) => ["xyz"[i] + "axis", { visible: false, showspikes: false, range: [-reach[i], reach[i]] }])),
      aspectmode: "manual", aspectratio: vector(reach.map((x) => 4 * x / scene.grid)), dragmode: "turntable",
      camera: { eye: vector(scene.eye.map((x) => 2 * x * Math.max(distance, 0.5))) },
    },
  };
  const config = {
    responsive: true, displaylogo: false, scrollZoom: false, displayModeBar: true,
    modeBarButtons: [["tableRotation", "pan3d", "zoom3d", "resetCameraLastSave3d"]],
  };
  const draw = () => {
    layout.scene.annotations = labels();
    return Plotly.react(view, traces().filter((trace) => trace.x.length), layout, config);
  };
  try {
    await draw();
  } catch (error) {
    section.classList.remove("live");
    throw error;
  }
  choice.onchange = clear.onchange = draw;

  // Our own label, because plotly.js would read a name as markup.
  view.on("plotly_hover", ({ points: [point] }) => {
    tip.textContent = point.data.customdata[point.pointNumber];
    tip.hidden = false;
  });
  view.on("plotly_unhover", () => { tip.hidden = true; });
  view.addEventListener("pointerleave", () => { tip.hidden = true; });
  view.addEventListener("pointermove", ({ clientX, clientY }) => {
    const box = view.getBoundingClientRect(), x = clientX - box.left, right = x > box.width / 2;
    Object.assign(tip.style, {
      top: `${clientY - box.top + 16}px`,
      left: right ? "auto" : `${x + 12}px`,
      right: right ? `${box.width - x + 12}px` : "auto",
    });
  });
  section.dataset.ready = "yes";
})();
