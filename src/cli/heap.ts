import { setFlagsFromString } from 'node:v8';

/**
 * V8 counts the buffers of requests that are over toward the size at which it collects the whole heap. A gateway's heap
 * is small beside them, so V8 would do that twice a second, in a fifth of the process's time. This lets the heap double
 * in between. It is for a process that is the command's own, so `startGateway` does not do it.
 */
export function leaveRoomForBuffers(): void {
  if (!process.execArgv.some((flag) => /^--heap.growing.percent/.test(flag))) {
    setFlagsFromString('--heap-growing-percent=100');
  }
}
