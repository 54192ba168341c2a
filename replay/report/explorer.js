// Finds, sorts and opens the campaigns of a report. Every text goes in by textContent, so none is read as markup.
(async () => {
  const SHOWN = 100, SVG = "http://www.w3.org/2000/svg";
  const box = document.getElementById("explorer"), table = box.parentNode.querySelector("table");
  const bytes = Uint8Array.from(atob(box.dataset.content), (sign) => sign.charCodeAt(0));
  const content = await new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
  const search = box.querySelector("input"), dialog = box.querySelector("dialog");
  const order = content.rows.map((_, index) => index);

  function add(parent, tag, text = "", attributes = {}) {
    const drawn = tag === "svg" || parent.namespaceURI === SVG;
    const child = drawn ? document.createElementNS(SVG, tag) : document.createElement(tag);
    child.textContent = text;
    for (const [name, value] of Object.entries(attributes)) child.setAttribute(name, value);
    return parent.appendChild(child);
  }

  function chart(title, x, ends, lines, show) {
    const svg = add(dialog.querySelector(".charts"), "svg", "", { viewBox: "0 0 300 190", role: "img", "aria-label": title });
    const top = Math.max(...lines.flat()) || 1, span = x.at(-1) - x[0] || 1;
    add(svg, "text", title, { x: 50, y: 13, "font-weight": 600 });
    add(svg, "path", "", { d: "M50 25V165H295", fill: "none", stroke: "#c3cbd6" });
    add(svg, "text", show(top), { x: 46, y: 32, "text-anchor": "end" });
    add(svg, "text", show(0), { x: 46, y: 167, "text-anchor": "end" });
    add(svg, "text", ends[0], { x: 50, y: 182 });
    add(svg, "text", ends[1], { x: 295, y: 182, "text-anchor": "end" });
    lines.forEach((line, dashed) => {
      const points = line.map((y, at) => `${50 + (245 * (x[at] - x[0])) / span},${165 - (140 * y) / top}`).join(" ");
      const style = dashed ? { stroke: "#667085", "stroke-dasharray": "4 3" } : { stroke: "#0072b2" };
      add(svg, "polyline", "", { points, fill: "none", "stroke-width": 1.5, ...style });
    });
  }

  function open(index) {
    const row = content.rows[index], percent = (permille) => `${Math.round(permille / 10)}%`;
    const facts = content.header.map((label, at) => `${label} ${row[at]}`).filter((_, at) => at && row[at] !== "–");
    dialog.querySelector("bdi").textContent = row[0];
    dialog.querySelector("p").textContent = `${content.reasons[row[content.reasonAt]] ?? ""} ${facts.join(" · ")}`;
    dialog.querySelector(".charts").replaceChildren();
    chart("Spend and plan, of budget", content.x, content.ends, [content.spend[index], content.planned[index]], percent);
    chart("Multiplier μ", content.x, content.ends, [content.multiplier[index]], (figure) => +figure.toPrecision(3));
    const budgets = [content.scales[0], content.scales.at(-1)].map((scale) => `${scale}× budget`);
    chart("Value against budget, of today's", content.scales, budgets, [content.curve[index]], percent);
    dialog.showModal();
  }

  function list() {
    const wanted = search.value.trim().toLowerCase(), body = table.tBodies[0];
    const has = (cell) => cell.toLowerCase().includes(wanted), name = (index) => content.rows[index][0].toLowerCase();
    const found = order.filter((index) => content.rows[index].slice(0, content.labels).some(has));
    if (wanted) found.sort((one, other) => (name(other) === wanted) - (name(one) === wanted));
    box.querySelector("output").textContent =
      `${Math.min(found.length, SHOWN)} of ${found.length.toLocaleString("en")} shown`;
    body.replaceChildren();
    for (const index of found.slice(0, SHOWN)) {
      const line = add(body, "tr");
      content.rows[index].forEach((cell, at) => {
        const label = { "data-label": content.header[at] };
        if (at >= content.labels) return add(line, "td", cell, label);
        const place = add(line, "td", "", { class: "text", ...label });
        add(at ? place : add(place, "button"), "bdi", cell);
      });
      line.querySelector("button").onclick = () => open(index);
    }
  }

  function sort(head, at) {
    const rising = head.ariaSort ? head.ariaSort === "descending" : at < content.labels, sign = rising ? 1 : -1;
    const keys = content.rows.map((row) => (at < content.labels ? row[at] : parseFloat(row[at].replace(/,/g, ""))));
    const collator = new Intl.Collator("en", { numeric: true }), empty = (key) => key === "–" || Number.isNaN(key);
    const compare = at < content.labels ? collator.compare : (one, other) => one - other;
    order.sort((one, other) => empty(keys[one]) - empty(keys[other]) || sign * compare(keys[one], keys[other]) || 0);
    for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
    head.ariaSort = rising ? "ascending" : "descending";
    list();
  }

  [...table.tHead.rows[0].cells].forEach((head, at) => {
    const label = head.textContent;
    head.replaceChildren();
    add(head, "button", label).onclick = () => sort(head, at);
  });
  search.oninput = list;
  list();
  box.hidden = false;
})();
