-- Counts a request, and holds an estimate of its tokens and cost, if all three limits have room.
-- KEYS: the key's state, the account's, and the hold.
-- ARGV: milliseconds, tokens, cost, and the maxima of requests, tokens and cost.
-- Each sliding window is the usual estimate from two minutes, which is the cheapest.
local now, tokens, cost = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
local states = redis.call('MGET', KEYS[1], KEYS[2])
local minute, share = math.floor(now / 60000), 1 - now % 60000 / 60000

local last, requests, requestsBefore, used, usedBefore, held = minute, 0, 0, 0, 0, 0
if states[1] then last, requests, requestsBefore, used, usedBefore, held = struct.unpack('dddddd', states[1]) end
if minute == last + 1 then
  requestsBefore, usedBefore, requests, used = requests, used, 0, 0
elseif minute > last then
  requestsBefore, usedBefore, requests, used = 0, 0, 0, 0
end
local spent, reserved = 0, 0
if states[2] then spent, reserved = struct.unpack('dd', states[2]) end

if requests + requestsBefore * share + 1 > tonumber(ARGV[4])
  or used + usedBefore * share + held + tokens > tonumber(ARGV[5])
  or spent + reserved + cost > tonumber(ARGV[6]) then
  return 0
end
redis.call('MSET', KEYS[1], struct.pack('dddddd', minute, requests + 1, requestsBefore, used, usedBefore, held + tokens),
  KEYS[2], struct.pack('dd', spent, reserved + cost))
redis.call('SET', KEYS[3], struct.pack('dd', tokens, cost), 'EX', '600')
return 1
