export type { Policy, SubPolicy } from './sampling/compile.js';
export { readSamplingConfig, type SamplingConfig, type SamplingConfigOptions } from './sampling/config/read.js';
export type { PolicyFunction, Trace } from './sampling/policies/policy.js';
export { attachSampler, type Sampler, sampleTraces, type SamplingOptions } from './sampling/sampler.js';
