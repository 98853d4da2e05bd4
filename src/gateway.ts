export { type Gateway, type GatewaySummary, startGateway } from './gateway/gateway.js';
export type { GatewayOptions } from './gateway/options.js';
export type { StopOptions } from './gateway/shutdown.js';
