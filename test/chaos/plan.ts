import type { Random } from '../../bench/random.js';
import { CALLBACK_FAULTS } from './faults/callback-faults.js';
import { nameOf, type Fault } from './faults/fault.js';
import { GATEWAY_FAULTS } from './faults/gateway-faults.js';
import { PROCESS_FAULTS } from './faults/process-faults.js';
import { SERVER_FAULTS } from './faults/server-faults.js';
import type { TopologyName } from './topologies.js';

/** Each fault of a server comes once for every so many faults of its topology. */
const FAULTS_PER_SERVER_FAULT = 24;

export function faultsNamed(text = '') {
  return [...PROCESS_FAULTS, ...CALLBACK_FAULTS, ...GATEWAY_FAULTS, ...SERVER_FAULTS].filter((fault) =>
    nameOf(fault).includes(text),
  );
}

/**
 * At least `count` faults for the writers and flushers, and as many for the gateways. A server's fault is one for both.
 * Every fault that can happen on these topologies is among them.
 */
export function planFaults(random: Random, topologies: readonly TopologyName[], count: number, only?: string) {
  const repeats = Math.max(1, Math.floor(Math.ceil(count / topologies.length) / FAULTS_PER_SERVER_FAULT));
  const serverFaults = topologies.map((topology) =>
    SERVER_FAULTS.filter(({ on }) => !only && on.includes(topology)).flatMap((fault) =>
      Array<Fault>(repeats).fill(fault),
    ),
  );
  const decks = only ? [faultsNamed(only)] : [[...PROCESS_FAULTS, ...CALLBACK_FAULTS], GATEWAY_FAULTS];
  const dealt = decks.map((deck) => deal(random.shuffle([...deck]), topologies, serverFaults, count));
  return topologies.map((topology, index) => ({
    topology,
    faults: random.shuffle([...serverFaults[index]!, ...dealt.flatMap((hands) => hands[index]!)]),
  }));
}

/** Returns more faults for each topology, which make `count` together with those that they already have. */
function deal(deck: Fault[], topologies: readonly TopologyName[], already: Fault[][], count: number) {
  const hands = topologies.map((topology, index) => ({ topology, faults: [...already[index]!] }));
  const timesIn = (faults: Fault[], fault: Fault) => faults.filter((other) => other === fault).length;
  const isShort = () =>
    hands.flatMap(({ faults }) => faults).length < count || hands.some(({ faults }) => faults.length === 0);
  for (let dealt = 0; dealt < deck.length || isShort(); dealt++) {
    const fault = deck[dealt % deck.length]!;
    const [neediest] = hands
      .filter(({ topology }) => fault.on.includes(topology))
      .sort((a, b) => timesIn(a.faults, fault) - timesIn(b.faults, fault) || a.faults.length - b.faults.length);
    neediest?.faults.push(fault);
  }
  return hands.map(({ faults }, index) => faults.slice(already[index]!.length));
}

/** Whose processes a fault hits. */
export function targetOf(fault: Fault) {
  return SERVER_FAULTS.includes(fault) ? 'all' : GATEWAY_FAULTS.includes(fault) ? 'gateways' : 'library';
}
