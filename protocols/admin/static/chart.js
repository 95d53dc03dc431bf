import { element, svgElement } from './dom.js';
import { span } from './format.js';

const width = 300;
const height = 60;
const shortestSpan = 30;

// The next 1, 2 or 5 times a power of ten, so that the scale changes rarely.
function ceiling(value) {
  if (!(value > 0)) return 1;
  const power = 10 ** Math.floor(Math.log10(value));
  return power * [1, 2, 5, 10].find((step) => step * power >= value);
}

// Splits a series where it has no value, as a hit ratio has none without requests.
function runs(points, field) {
  const result = [[]];
  for (const point of points) {
    if (point[field] != null) result.at(-1).push(point);
    else result.push([]);
  }
  return result.filter((run) => run.length > 0);
}

// A time chart headed by its latest value, or by the value under the pointer.
export class Chart {
  #points = [];
  #pointer = null;

  constructor({ title, field, format, second, secondLabel, top, logFrom }) {
    Object.assign(this, { field, format, second, secondLabel, top, logFrom });
    this.value = element('span', 'value');
    this.detail = element('span', 'note');
    this.when = element('span');
    this.scale = element('span');
    this.paths = Object.fromEntries(['grid', 'area', 'second', 'line', 'cursor'].map((name) => [name, svgElement('path', { class: name })]));
    this.paths.grid.setAttribute('d', `M0 0H${width}M0 ${height / 2}H${width}M0 ${height}H${width}`);
    const plot = svgElement('svg', { viewBox: `0 0 ${width} ${height}`, preserveAspectRatio: 'none', role: 'img', 'aria-label': `${title} over time` },
      ...Object.values(this.paths));
    plot.addEventListener('pointermove', (event) => this.#point(event.offsetX / plot.clientWidth));
    plot.addEventListener('pointerleave', () => this.#point(null));
    this.node = element('figure', 'chart',
      element('figcaption', '', element('span', 'title', title), this.value, this.detail),
      plot, element('div', 'axis', this.when, this.scale));
    this.node.dataset.field = field;
  }

  update(points) {
    this.#points = points;
    this.#draw();
  }

  #point(fraction) {
    this.#pointer = fraction;
    this.#draw();
  }

  #draw() {
    const points = this.#points;
    const length = Math.max(shortestSpan, points[0]?.age ?? 0);
    const peak = Math.max(0, ...points.map((p) => Math.max(p[this.field] ?? 0, p[this.second] ?? 0)));
    const top = this.top ?? ceiling(peak);
    const x = (point) => (width * (1 - point.age / length)).toFixed(1);
    const scaled = (value) => (this.logFrom ? Math.log1p(value / this.logFrom) : value);
    const y = (value) => (height * (1 - scaled(value) / scaled(top))).toFixed(1);
    const trace = (run, field) => `M${run.map((p) => `${x(p)} ${y(p[field])}`).join('L')}h0`;
    const lines = (field, close = () => '') => runs(points, field).map((run) => trace(run, field) + close(run)).join('');
    this.paths.line.setAttribute('d', lines(this.field));
    this.paths.area.setAttribute('d', lines(this.field, (run) => `V${height}H${x(run[0])}Z`));
    this.paths.second.setAttribute('d', lines(this.second));

    const pointed = this.#pointer === null ? undefined : points.find((p) => p.age <= length * (1 - this.#pointer));
    const shown = pointed ?? points.at(-1) ?? {};
    this.paths.cursor.setAttribute('d', pointed ? `M${x(pointed)} 0V${height}` : '');
    this.value.textContent = this.format(shown[this.field]);
    this.detail.textContent = shown[this.second] == null ? '' : `${this.secondLabel} ${this.format(shown[this.second])}`;
    this.when.textContent = pointed ? `${span(pointed.age)} ago` : `last ${span(length)}`;
    this.scale.textContent = `${this.logFrom ? 'log,' : '0'} to ${this.format(top)}`;
  }
}
