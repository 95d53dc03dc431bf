import { Chart } from './chart.js';
import { element, setChildren } from './dom.js';
import * as format from './format.js';

const refreshMs = 1000;
const timeoutMs = 10000;

const charts = [
  { title: 'Requests', field: 'requests', format: format.rate, second: 'errors', secondLabel: 'errors' },
  { title: 'Hit ratio', field: 'hit_ratio', format: format.percent, top: 1 },
  { title: 'Median latency', field: 'p50', format: format.latency, second: 'p99', secondLabel: 'p99', logFrom: 1e-6 },
  { title: 'Origin load', field: 'origin', format: format.rate },
];

const byId = (id) => document.getElementById(id);

class ProtocolView {
  constructor({ name }) {
    this.entries = element('p', 'note');
    this.used = element('div');
    this.memory = element('p', 'note');
    this.charts = charts.map((chart) => new Chart(chart));
    const summary = element('div', 'summary', element('h2', '', name), this.entries, element('div', 'meter', this.used), this.memory);
    this.node = element('section', 'card protocol', summary, ...this.charts.map((chart) => chart.node));
  }

  update({ entries, bytes, capacity, history }) {
    this.entries.textContent = `${format.count(entries)} ${entries === 1 ? 'entry' : 'entries'}`;
    this.used.style.width = `${capacity > 0 ? (100 * bytes) / capacity : 0}%`;
    this.memory.textContent = `${format.bytes(bytes)} of ${format.bytes(capacity)}`;
    for (const chart of this.charts) chart.update(history);
  }
}

const healthClasses = new Map([['up', 'good'], ['down', 'bad']]);

class PanelView {
  constructor({ name }) {
    this.figures = element('dl', 'figures');
    this.table = element('table');
    this.note = element('p', 'note');
    this.node = element('section', 'card panel', element('h2', '', name), this.figures, element('div', 'rows', this.table), this.note);
  }

  update({ figures, columns, rows, note }) {
    setChildren(this.figures, (figures ?? []).map(({ label, value }) =>
      element('div', '', element('dt', '', label), element('dd', '', format.count(value)))));
    const cell = (value, column) => {
      const node = typeof value === 'number'
        ? element('td', 'number', format.count(value))
        : element('td', columns[column] === 'state' ? healthClasses.get(value) : '', String(value ?? ''));
      node.dataset.label = columns[column];
      return node;
    };
    const heading = (title, column) => element('th', rows.some((row) => typeof row[column] === 'number') ? 'number' : '', title);
    setChildren(this.table, !rows?.length ? [] : [
      element('thead', '', element('tr', '', ...columns.map(heading))),
      element('tbody', '', ...rows.map((row) => element('tr', '', ...row.map(cell)))),
    ]);
    this.note.textContent = note ?? '';
    this.note.hidden = !note;
  }
}

// Keeps one view per name, so that pointer and scroll positions survive a refresh.
function list(parent, View) {
  let views = new Map();
  return (items) => {
    views = new Map(items.map((item) => [item.name, views.get(item.name) ?? new View(item)]));
    for (const item of items) {
      const view = views.get(item.name);
      view.node.dataset.name = item.name;
      view.update(item);
    }
    setChildren(parent, [...views.values()].map((view) => view.node));
  };
}

function moduleRow({ name, options }) {
  const chips = options.map((option) => {
    const chip = element('li', option.changed ? 'changed' : '', `${option.name} = ${option.value}`);
    chip.title = option.help;
    return chip;
  });
  return element('div', 'module', element('h3', '', name), chips.length ? element('ul', '', ...chips) : element('p', 'note', 'no options'));
}

const showProtocols = list(byId('protocols'), ProtocolView);
const showPanels = list(byId('panels'), PanelView);

function show({ host, uptime, protocols, panels, modules }) {
  document.title = `Hearth on ${host}`;
  byId('about').textContent = `${host} · up ${format.span(uptime)}`;
  showProtocols(protocols);
  showPanels(panels);
  setChildren(byId('modules'), modules.length ? modules.map(moduleRow) : [element('p', 'note', 'None is loaded.')]);
}

function setStatus(state, text) {
  const status = byId('status');
  status.className = state;
  if (status.textContent !== text) status.textContent = text;
  document.querySelector('main').classList.toggle('stale', state === 'lost');
}

async function refresh() {
  // Built from origin and path, because fetch refuses an address that inherits a password from the page's.
  const address = new URL('overview', location.origin + location.pathname);
  const response = await fetch(address, { signal: AbortSignal.timeout(timeoutMs) }).catch(() => null);
  if (!response) throw new Error('no answer');
  if (!response.ok) throw new Error(`HTTP ${response.status}`);
  show(await response.json());
}

for (;;) {
  if (!document.hidden) {
    await refresh().then(() => setStatus('live', 'live'), (error) => setStatus('lost', `${error.message}; retrying`));
  }
  await new Promise((resolve) => { setTimeout(resolve, refreshMs); });
}
