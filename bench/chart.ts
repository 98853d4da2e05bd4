import { FIGURES, type Comparison, type Figure } from './compare.js';

const PANELS: Record<Figure, { title: string; hint: string; label(value: number): string }> = {
  spansPerSecond: { title: 'Thousand spans a second', hint: 'more is better', label: (v) => (v / 1000).toFixed(0) },
  redisCpuMicrosPerSpan: { title: 'Redis CPU, µs a span', hint: 'less is better', label: (v) => v.toFixed(1) },
  redisBytesPerSpan: { title: 'Redis memory, bytes a span', hint: 'less is better', label: (v) => v.toFixed(0) },
};
const COLOURS = {
  buffer: '#1f6feb',
  released: '#9ec5fe',
  'per-span': '#8c959f',
  'salted-sets': '#8c959f',
  plain: '#d0d7de',
};
const INK = '#1f2328';
const MUTED = '#59636e';

const MARGIN = 20;
const LEFT = 115;
const TOP = 62;
const PANEL_WIDTH = 255;
const BAR_WIDTH = 195;
const ROW_HEIGHT = 20;
const HEADING_HEIGHT = 26;

/** A row of panels per workload and a column per figure. A column has one scale, from zero. */
export function drawChart(all: Comparison[], caption: string): string {
  // The chart is for the manual, which shows only today's product.
  const comparisons = all.map((one) => ({
    ...one,
    results: one.results.filter(({ contestant }) => contestant !== 'released'),
  }));
  const groupHeight = HEADING_HEIGHT + comparisons[0]!.results.length * ROW_HEIGHT + 6;
  const width = LEFT + FIGURES.length * PANEL_WIDTH;
  const height = TOP + comparisons.length * groupHeight + 50;
  const rowY = (group: number, row: number) => TOP + group * groupHeight + HEADING_HEIGHT + row * ROW_HEIGHT;

  const labels = comparisons.flatMap(({ workload, results }, group) => [
    `<path d="M${MARGIN} ${TOP + group * groupHeight}H${width - MARGIN}" stroke="#e6eaef"/>`,
    text(MARGIN, rowY(group, 0) - 7, workload, 'font-weight="bold"'),
    ...results.map(({ contestant }, row) => text(LEFT - 8, rowY(group, row) + 12, contestant, 'text-anchor="end"')),
  ]);

  const panels = FIGURES.flatMap((figure, column) => {
    const { title, hint, label } = PANELS[figure];
    const left = LEFT + column * PANEL_WIDTH;
    const most = Math.max(...comparisons.flatMap(({ results }) => results.map((result) => result[figure].max)));
    const length = (value: number) => Math.round((Math.max(value, 0) / most) * BAR_WIDTH);
    const bars = comparisons.flatMap(({ results }, group) =>
      results.flatMap(({ contestant, [figure]: { median, min, max } }, row) => {
        const y = rowY(group, row);
        return [
          `<rect x="${left}" y="${y}" width="${length(median)}" height="15" fill="${COLOURS[contestant]}"/>`,
          `<path d="M${left + length(min)} ${y + 7.5}H${left + length(max)}" stroke="${INK}"/>`,
          text(left + length(max) + 5, y + 12, label(median), contestant === 'buffer' ? 'font-weight="bold"' : ''),
        ];
      }),
    );
    return [text(left, 30, title, 'font-weight="bold"'), text(left, 47, hint, `fill="${MUTED}"`), ...bars];
  });

  const notes = [
    'Bars are medians; lines run from the least to the most. plain assembles nothing: it is told each segment.',
    caption,
  ];
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="13" fill="${INK}">`,
    '<title>Throughput, Redis CPU and Redis memory of each design on each workload</title>',
    '<rect width="100%" height="100%" fill="#fff"/>',
    ...labels,
    ...panels,
    ...notes.map((note, i) => text(MARGIN, height - 30 + i * 16, note, `fill="${MUTED}" font-size="11"`)),
    '</svg>\n',
  ].join('\n');
}

function text(x: number, y: number, content: string, attributes: string) {
  const escaped = content.replaceAll('&', '&amp;').replaceAll('<', '&lt;');
  return `<text x="${x}" y="${y}" ${attributes}>${escaped}</text>`;
}
