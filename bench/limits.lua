-- Three limits on a key and a budget on its account: all are counted, or none.
-- KEYS: the key's state, and the account's spend. ARGV: milliseconds, requests, maximum.
-- The sliding window is the usual estimate from two minutes, which is the cheapest.
local now, requests, most = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3])
if (tonumber(redis.call('GET', KEYS[2])) or 0) >= most then return 0 end

local last, current, previous, tokens, today = now, 0, 0, most, 0
local state = redis.call('GET', KEYS[1])
if state then last, current, previous, tokens, today = struct.unpack('ddddd', state) end

local minutes = math.floor(now / 60000) - math.floor(last / 60000)
if minutes == 1 then previous, current = current, 0 elseif minutes > 1 then previous, current = 0, 0 end
if math.floor(now / 86400000) > math.floor(last / 86400000) then today = 0 end
tokens = math.min(most, tokens + (now - last) * most / 60000)

local sliding = current + previous * (1 - now % 60000 / 60000)
if sliding + requests > most or tokens < requests or today + requests > most then return 0 end
redis.call('SET', KEYS[1], struct.pack('ddddd', now, current + requests, previous, tokens - requests, today + requests), 'EX', '86400')
return 1
