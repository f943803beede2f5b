-- Puts what a call used in the place of what reserve.lua held for it, once.
-- KEYS: as there. ARGV: tokens and cost.
local hold = redis.call('GETDEL', KEYS[3])
if not hold then return 0 end
local heldTokens, heldCost = struct.unpack('dd', hold)
local states = redis.call('MGET', KEYS[1], KEYS[2])
local minute, requests, requestsBefore, used, usedBefore, held = struct.unpack('dddddd', states[1])
local spent, reserved = struct.unpack('dd', states[2])
redis.call('MSET', KEYS[1], struct.pack('dddddd', minute, requests, requestsBefore, used + tonumber(ARGV[1]), usedBefore, held - heldTokens),
  KEYS[2], struct.pack('dd', spent + tonumber(ARGV[2]), reserved - heldCost))
return 1
