export { readSpanFile, type SpanFileOptions, type SpanFileRecord } from './files/read-span-file.js';
