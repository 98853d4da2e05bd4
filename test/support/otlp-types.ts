export * from '../../scripts/otlp-types.js';
