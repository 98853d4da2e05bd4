-- Gives a writer the dictionary that all writers use now or, when there is none, a round in which to sample one.
-- A sample is taken only from the writer that still knows the round, so one that was begun before a wipe, or too long
-- ago, never gets into Redis. A dictionary lapses `lifeMs` after the start of its round.
--
-- KEYS[1]  the current dictionary
-- KEYS[2]  the current round
-- ARGV[1]  { round, newRound, roundMs, lifeMs }; `round` is the one in which ARGV[2] was sampled
-- ARGV[2]  a sample, if the writer has one
-- Returns  { remainingMs, round }, without a round if there is a dictionary

local request = cmsgpack.unpack(ARGV[1])

if ARGV[2] and redis.call('GET', KEYS[2]) == request.round then
  local lifeMs = request.lifeMs - request.roundMs + redis.call('PTTL', KEYS[2])
  redis.call('SET', KEYS[1], ARGV[2], 'PX', string.format('%d', lifeMs), 'NX')
  redis.call('UNLINK', KEYS[2])
end

local remainingMs = redis.call('PTTL', KEYS[1])
if remainingMs > 0 then
  return cmsgpack.pack({ { remainingMs = remainingMs } })
end
redis.call('SET', KEYS[2], request.newRound, 'PX', string.format('%d', request.roundMs), 'NX')
return cmsgpack.pack({ { remainingMs = redis.call('PTTL', KEYS[2]), round = redis.call('GET', KEYS[2]) } })
