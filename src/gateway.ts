export { type Gateway, type GatewaySummary, startGateway, type StopOptions } from './gateway/gateway.js';
export type { GatewayOptions } from './gateway/options.js';
