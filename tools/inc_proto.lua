-- A Wireshark dissector for docs/wire-format.md and its extensions. It holds no keys, so it checks
-- no tag and leaves ACKs sealed. docs/captures.md says how to load it.

local proto = Proto("inc_proto", "inc-proto")

local HELLO, WELCOME, DATA, PRUNE, CLOSE = 0x11, 0x12, 0x13, 0x14, 0x15
local JOIN, ACK, SLOT, CHANNEL, QUALITY = 0x18, 0x19, 0x1C, 0x1D, 0x1E
local REPAIR, SHARED, POLL, RETURN_ACK, RETURN, RELAYS = 0x21, 0x22, 0x23, 0x24, 0x28, 0x2C
local TURN, ANSWER, CALL = 0x2D, 0x2E, 0x2F
local BEACON, FEED = 0x25, 0x26
local NAMES = {
    [TURN] = "TURN", [ANSWER] = "ANSWER", [CALL] = "CALL",
    [HELLO] = "HELLO", [WELCOME] = "WELCOME", [DATA] = "DATA", [PRUNE] = "PRUNE",
    [CLOSE] = "CLOSE", [JOIN] = "JOIN", [ACK] = "ACK", [SLOT] = "SLOT",
    [CHANNEL] = "CHANNEL", [QUALITY] = "QUALITY", [REPAIR] = "REPAIR", [SHARED] = "SHARED",
    [POLL] = "POLL", [RETURN_ACK] = "RETURN_ACK", [RETURN] = "RETURN", [RELAYS] = "RELAYS",
    [BEACON] = "BEACON", [FEED] = "FEED",
}
local TAG_SIZES = { -- All others have 12.
    [ACK] = 16, [SLOT] = 0, [CHANNEL] = 0, [QUALITY] = 0, [RETURN_ACK] = 0, [RETURN] = 0, [RELAYS] = 0,
    [TURN] = 0, [ANSWER] = 0, [CALL] = 0,
    [BEACON] = 0,
}
local FIELD_ORDERS = { [2] = true, [256] = true, [257] = true, [65536] = true }
local IDS_IN_FLOW, SESSION_MARK, SUM_INDEX = 0x8000000, "INC\2", 0xFFFF
local FEATURES = { -- Low bit first.
    "repair", "way_back", "datagrams", "parcels", "files_2", "status", "compact_files", "feeds",
}
local PUBLIC_KEY, SEALED_ACCEPTANCE, SEALED_TERMS = 32, 18, 22 -- Bytes; the last two at least.

local fields = {}
local function define(type, name, label, ...)
    fields[name] = ProtoField[type]("inc_proto." .. name, label, ...)
end
define("uint8", "kind", "Kind", base.HEX, NAMES)
define("uint64", "number", "Transmission number")
define("bytes", "session", "Session")
define("uint8", "flow", "Flow")
define("bytes", "token", "Token")
define("bytes", "extension", "Extension")
define("uint64", "hello", "Answers HELLO")
define("bytes", "nonce", "Nonce")
define("uint16", "buffer", "Socket buffer")
define("uint64", "epoch", "Epoch")
define("uint32", "field", "Field order")
define("uint8", "max_terms", "Most terms")
define("uint16", "packet_size", "Packet size")
define("uint32", "first_sequence", "First sequence number")
define("uint8", "ack_now", "Acknowledge now")
define("uint8", "keep", "Keep")
define("uint8", "width", "Coefficient width")
define("uint8", "terms", "Terms")
define("uint32", "packet", "Packet id")
define("uint8", "packet_flow", "Flow")
define("uint32", "sequence", "Sequence number")
define("uint16", "coefficient", "Coefficient")
define("bytes", "payload", "Payload")
define("uint32", "first", "First packet id")
define("uint32", "dead_before", "Dead before it")
define("uint16", "span", "Span")
define("bytes", "live", "Live bitmap")
define("uint32", "flows", "Flows", base.HEX)
define("uint32", "counter", "ACK number")
define("bytes", "report", "Encrypted report")
define("uint32", "slot", "Slot")
define("uint8", "mode", "Mode")
define("string", "name", "Receiver", base.UNICODE)
define("float", "airtime", "Airtime")
define("uint8", "joint", "Joint")
define("uint16", "chance", "Chance times 65535")
define("bytes", "qualities", "Qualities")
define("uint16", "offered", "Features offered", base.HEX)
define("bytes", "ephemeral", "Ephemeral key")
define("bytes", "sealed", "Encrypted Noise payload")
define("uint8", "last", "Packets in the window, less one")
define("uint32", "parcel", "Parcel")
define("uint16", "count", "Packets in the parcel")
define("uint16", "index", "Index (65535: a sum)")
define("uint8", "turn", "Turn")
define("uint16", "left", "Time left, in 10 ms")
define("uint32", "asked", "Flows asked")
define("uint8", "extra", "The last slot is longer by, in 32 bytes")
define("uint8", "wanted", "A slot is wanted that is longer by, in 32 bytes")
define("uint24", "rate", "Bits per second")
define("uint8", "txdelay", "Key-up delay, in 10 ms")
define("uint16", "duty", "Duty cycle, in 0.01%")
define("uint16", "burst", "Longest burst, in 10 ms")
define("uint16", "gap", "Longest silence, in seconds")
define("uint32", "start", "First packet of the window")
define("bytes", "signer", "Signer's public key")
define("uint64", "time", "Microseconds since 1970")
define("uint8", "flags", "Flags (1 feed, 2 repeats, 4 ended)")
define("uint16", "patience", "Seconds of patience")
define("uint64", "position", "Blocks so far, or a feed's packet")
define("bytes", "wrapped", "Wrapped secret")
define("bytes", "link", "Link")
define("int8", "reported_signal", "Reported signal, in dBm")
define("uint8", "chosen_mcs", "Chosen MCS")
define("bytes", "tag", "Tag")
proto.fields = fields

local invalid = ProtoExpert.new(
    "inc_proto.invalid", "Invalid frame", expert.group.MALFORMED, expert.severity.ERROR)
proto.experts = { invalid }

-- A table tells a refusal from a fault of this script.
local function check(condition, reason)
    if not condition then error({ reason = reason }) end
end

-- Reads a frame's fields in order, and adds them to its tree. Without a tree it only checks them.
local Reader = {}
Reader.__index = Reader

function Reader:take(size)
    check(self.at + size <= self.stop, "cut short")
    self.at = self.at + size
    return size > 0 and self.tvb(self.at - size, size) or nil
end

function Reader:show(name, range, ...)
    return self.tree and range and self.tree:add(fields[name], range, ...)
end

function Reader:uint(name, size)
    local range = self:take(size)
    self:show(name, range)
    return size == 8 and range:uint64() or range:uint()
end

function Reader:count() return self:take(1):uint() end

function Reader:bytes(name, size)
    local range = self:take(size or self.stop - self.at)
    self:show(name, range)
    return range
end

-- Returns a reader of what it holds.
function Reader:extension()
    local size = self:count()
    local inner = { tvb = self.tvb, tree = self.tree, at = self.at, stop = self.at + size }
    self:bytes("extension", size)
    return setmetatable(inner, Reader)
end

-- Returns whether it has the mark of an extended sender.
function Reader:session() return self:bytes("session", 16):bytes():raw(0, 4) == SESSION_MARK end

function Reader:offered()
    local bits, names = self:uint("offered", 2), {}
    for place, name in ipairs(FEATURES) do
        if bits % 2 ^ place >= 2 ^ (place - 1) then names[#names + 1] = name end
    end
    if bits % 512 >= 256 then names[#names + 1] = "cleartext" end
    return #names > 0 and table.concat(names, ",") or "none"
end

function Reader:noise(least_sealed)
    check(self.stop - self.at >= PUBLIC_KEY + least_sealed, "the Noise message is cut short")
    self:bytes("ephemeral", PUBLIC_KEY)
    self:bytes("sealed")
    return ", extended"
end

function Reader:flow()
    local flow = self:uint("flow", 1)
    check(flow < 32, "flow over 31")
    return flow
end

function Reader:packet(name)
    local range = self:take(4)
    local flow, sequence = range:bitfield(0, 5), range:uint() % IDS_IN_FLOW
    local text = string.format("%d:%d", flow, sequence)
    local item = self:show(name, range)
    if item then
        item:append_text(" (" .. text .. ")")
        item:add(fields.packet_flow, range, flow)
        item:add(fields.sequence, range, sequence)
    end
    return text
end

-- Calls `read` with all that it shows gathered under a heading.
function Reader:group(label, read)
    local parent, start = self.tree, self.at
    self.tree = parent and parent:add(self.tvb(start - 1, 1), label)
    read()
    if parent then self.tree:set_len(self.at - start + 1) end
    self.tree = parent
end

local function is_counted(kind)
    return kind >= HELLO and kind <= CLOSE or kind >= REPAIR and kind <= POLL or kind == FEED
end

-- What each wrapper may hold.
local WRAPS = {
    [SLOT] = function(kind) return is_counted(kind) or kind == RETURN_ACK or kind == BEACON end,
    [RETURN] = function(kind) return kind == DATA or kind == PRUNE or kind == REPAIR end,
    [RETURN_ACK] = function(kind) return kind == ACK end,
    [ANSWER] = function(kind) return kind == JOIN or kind == ACK or kind == RETURN end,
}
WRAPS[TURN], WRAPS[CALL] = WRAPS[SLOT], WRAPS[SLOT]

local function fits_span(bitmap, span)
    for place = bitmap and bitmap:len() - 1 or -1, math.floor(span / 8), -1 do
        if bitmap(place, 1):uint() >= 2 ^ math.max(span - 8 * place, 0) then return false end
    end
    return true
end

-- Each reads what lies between the first byte and the tag, and returns a summary.
local bodies = {}
local dissect_frame

bodies[HELLO] = function(r)
    local number, flows = r:uint("number", 8), {}
    local marked = r:session()
    for index = 1, r:count() do
        flows[index] = r:flow()
        r:bytes("token", 8)
    end
    check(#flows >= 1 and #flows <= 32, "not 1 to 32 invitations")
    local extension = r:extension()
    return string.format("#%s invites flows %s", tostring(number), table.concat(flows, ","))
        .. (marked and ", offers " .. extension:offered() or "")
end

local REFUSALS = { "busy", "only one end is in clear text" }

bodies[JOIN] = function(r)
    local flow, hello = r:flow(), r:uint("hello", 8)
    r:bytes("nonce", 16)
    r:uint("buffer", 2)
    local extension = r:extension()
    local size = extension.stop - extension.at
    local refusal = size == 1 and REFUSALS[r.tvb(extension.at, 1):uint()]
    if refusal then return string.format("flow %d refuses #%s: %s", flow, tostring(hello), refusal) end
    local extended = size >= PUBLIC_KEY + SEALED_ACCEPTANCE
    return string.format("flow %d answers #%s", flow, tostring(hello))
        .. (extended and extension:noise(SEALED_ACCEPTANCE) or "")
end

bodies[WELCOME] = function(r)
    local number = r:uint("number", 8)
    local marked = r:session()
    local flow = r:flow()
    r:bytes("nonce", 16)
    check(r:uint("epoch", 8) <= number, "epoch after number")
    check(number:higher() < 2 ^ 31, "number over 63 bits")
    local field, terms, size = r:uint("field", 4), r:uint("max_terms", 1), r:uint("packet_size", 2)
    check(FIELD_ORDERS[field], "unknown field")
    check(terms >= 1 and terms <= 8, "max_terms is not 1 to 8")
    check(size >= 64 and size <= 8998 and size % 2 == 0, "packet_size is out of range")
    r:uint("first_sequence", 4)
    local extension = r:extension()
    check(size >= 256 or extension.at < extension.stop, "packet_size is out of range")
    local extended = marked and extension.at < extension.stop and extension:offered()
    return string.format("#%s flow %d, field %d", tostring(number), flow, field)
        .. (extended and extension:noise(SEALED_TERMS) or "")
end

bodies[DATA] = function(r)
    local flags = r:take(1)
    local function flag(name, first, bits)
        r:show(name, flags, flags:bitfield(first, bits))
        return flags:bitfield(first, bits)
    end
    flag("ack_now", 0, 1)
    local keep, width, terms = flag("keep", 1, 1), flag("width", 2, 2), flag("terms", 4, 4)
    check(width <= 2 and terms >= 1 and terms <= 8, "width or terms is out of range")
    check(keep == 0 or terms == 2, "keep without two packets")
    check(width == 0 or terms > 1, "a lone packet is scaled")
    local number, sum, named = r:uint("number", 4), {}, {}
    for index = 1, terms do
        sum[index] = r:packet("packet")
        check(not named[sum[index]], "a packet is named twice")
        named[sum[index]] = true
    end
    for index = 1, width > 0 and terms or 0 do
        local coefficient = r:uint("coefficient", width)
        check(coefficient > 0, "a coefficient is zero")
        if coefficient > 1 then sum[index] = string.format("%d*%s", coefficient, sum[index]) end
    end
    check(r:bytes("payload"), "no payload")
    return string.format("#%d %s%s", number, table.concat(sum, " + "), keep == 1 and ", keep" or "")
end

bodies[PRUNE] = function(r)
    check(r:uint("ack_now", 1) <= 1, "ack_now is not 0 or 1")
    local number, ranges = r:uint("number", 4), r:count()
    check(ranges <= 64, "over 64 ranges")
    for _ = 1, ranges do
        r:packet("first")
        check(r:uint("dead_before", 4) <= IDS_IN_FLOW / 2, "too many dead")
        local span = r:uint("span", 2)
        check(fits_span(r:bytes("live", r:take(2):uint()), span), "bits past the span")
    end
    return string.format("#%d %s", number, ranges == 0 and "poll" or ranges .. " ranges")
end

bodies[CLOSE] = function(r)
    return string.format("#%d flows 0x%x", r:uint("number", 4), r:uint("flows", 4))
end

bodies[ACK] = function(r)
    local flow, counter = r:flow(), r:uint("counter", 4)
    r:bytes("report")
    return string.format("flow %d counter %d", flow, counter)
end

bodies[REPAIR] = function(r)
    local last, number, first = r:uint("last", 1), r:uint("number", 4), r:packet("first")
    check(r:bytes("payload"), "no payload")
    return string.format("#%d %d packets from %s", number, last + 1, first)
end

bodies[SHARED] = function(r)
    local number, flows, parcel = r:uint("number", 4), r:uint("flows", 4), r:uint("parcel", 4)
    local count, index = r:uint("count", 2), r:uint("index", 2)
    check(count >= 1 and count <= 1024, "count is not 1 to 1024")
    check(index < count or index == SUM_INDEX, "index past the count")
    check(r:bytes("payload"), "no payload")
    local part = index == SUM_INDEX and "a sum" or "packet " .. index
    return string.format("#%d parcel %d, %s of %d, flows 0x%x", number, parcel, part, count, flows)
end

bodies[FEED] = function(r)
    local last, number = r:uint("last", 1), r:uint("number", 4)
    local flows, start = r:uint("flows", 4), r:uint("start", 4)
    check(r:bytes("payload"), "no payload")
    return string.format("#%d %d packets from %d, flows 0x%x", number, last + 1, start, flows)
end

bodies[BEACON] = function(r)
    r:bytes("signer", 32)
    r:uint("time", 8)
    local number, flags, names = r:uint("number", 8), r:uint("flags", 1), 0
    r:uint("patience", 2)
    local size = r:uint("packet_size", 2)
    check(size >= 128 and size <= 9000, "packet_size is out of range")
    r:uint("position", 8)
    repeat
        r:bytes("wrapped", 32)
        names = names + 1
    until r.at == r.stop
    return string.format("before #%s, flags %d, for %d names", tostring(number), flags, names)
end

bodies[POLL] = bodies[CLOSE]
bodies[RELAYS] = function() return "the extended frames" end

local function read_wrapped(r)
    local frame = r:take(r.stop - r.at)
    check(frame and WRAPS[r.tvb(0, 1):uint()](frame(0, 1):uint()), "holds no frame that it may")
    local summary, valid = dissect_frame(frame, r.tree)
    r.holds_invalid = not valid
    return summary
end

bodies[RETURN] = function(r) return string.format("flow %d: %s", r:flow(), read_wrapped(r)) end
bodies[RETURN_ACK] = bodies[RETURN]

bodies[SLOT] = function(r)
    local slot, mode = r:uint("slot", 4), r:uint("mode", 1)
    if r.at == r.stop then return string.format("%d asks for announcements", slot) end
    return string.format("%d mode %d: %s", slot, mode, read_wrapped(r))
end

local function read_turn(r)
    local turn, left, asked = r:uint("turn", 1), r:uint("left", 2), r:uint("asked", 4)
    r:uint("last", 1)
    r:uint("extra", 1)
    return string.format("%d asks 0x%x in %d ms", turn, asked, 10 * left)
end

bodies[TURN] = function(r) return read_turn(r) .. ": " .. read_wrapped(r) end

bodies[CALL] = function(r)
    local turn, rate = read_turn(r), r:uint("rate", 3)
    check(rate >= 300 and rate <= 1000000, "rate not 300 to 1000000")
    r:uint("txdelay", 1)
    r:uint("slot", 1)
    local duty = r:uint("duty", 2)
    check(duty >= 1 and duty <= 10000, "duty not 1 to 10000")
    r:uint("burst", 2)
    r:uint("gap", 2)
    return string.format("%s, %d bit/s: %s", turn, rate, read_wrapped(r))
end

bodies[ANSWER] = function(r)
    local summary = string.format("%d flow %d", r:uint("turn", 1), r:flow())
    r:uint("left", 2)
    r:uint("wanted", 1)
    if r.at < r.stop and r.tvb(r.at):bytes():raw():find("[^\0]") then
        return summary .. ": " .. read_wrapped(r)
    end
    r.at = r.stop
    return summary
end

local function read_modes(r, receivers, modes)
    check(modes >= 1 and modes <= 8, "not 1 to 8 modes")
    for _ = 1, modes do
        local airtime = r:bytes("airtime", 4):float()
        check(airtime > 0 and airtime < math.huge, "airtime not positive")
        local joint, chances = r:uint("joint", 1), r:count()
        check(joint <= 1, "joint is not 0 or 1")
        local due = joint == 1 and 2 ^ receivers or receivers
        check(chances == due, "chances do not match the names")
        for _ = 1, chances do r:uint("chance", 2) end
    end
end

bodies[CHANNEL] = function(r)
    local slot, receivers = r:uint("slot", 4), r:count()
    check(receivers >= 1 and receivers <= 32, "not 1 to 32 names")
    for _ = 1, receivers do
        local name = r:take(r:count())
        r:show("name", name, name and name:string(ENC_UTF_8))
    end
    local states = r:count()
    check(states <= 64, "over 64 states")
    for quality = 0, states - 1 do
        local modes = r:count()
        r:group("Quality " .. quality, function() read_modes(r, receivers, modes) end)
    end
    return string.format("slot %d, %d receivers, %d states", slot, receivers, states)
end

bodies[QUALITY] = function(r)
    local slot, qualities = r:uint("slot", 4), r:bytes("qualities")
    return string.format("%d slots from %d", qualities and qualities:len() or 0, slot)
end

-- Returns a summary, and whether the frame is well formed.
function dissect_frame(range, parent)
    local kind, tree = range(0, 1):uint(), parent and parent:add(proto, range)
    local stop = range:len() - (TAG_SIZES[kind] or 12)
    local r = setmetatable({ tvb = range, tree = tree, at = 1, stop = stop }, Reader)
    r:show("kind", range(0, 1))
    local valid, result = pcall(function()
        check(bodies[kind], "unknown version or frame type")
        local summary = NAMES[kind] .. " " .. bodies[kind](r)
        check(r.at == r.stop, "trailing bytes")
        r.stop = range:len()
        r:bytes("tag")
        return summary
    end)
    if not valid then
        if type(result) ~= "table" then error(result) end
        result = string.format("invalid %s: %s", NAMES[kind] or "frame", result.reason)
        if tree then tree:add_proto_expert_info(invalid, result) end
    end
    if tree then tree:append_text(", " .. result) end
    return result, valid and not r.holds_invalid
end

-- Linux shows a capture a batch of frames as one datagram. They have one size, but the last may be
-- shorter. The rule for finding them is that of inc_proto/capture/batches.py.
local WRAPPER_SIZES = { [SLOT] = 6, [RETURN] = 2, [RETURN_ACK] = 2 }
local COUNTER_PLACES = {
    [HELLO] = 5, [WELCOME] = 5, [DATA] = 2, [PRUNE] = 2, [CLOSE] = 1,
    [JOIN] = 6, [ACK] = 2, [SLOT] = 1,
    [REPAIR] = 2, [FEED] = 2, [SHARED] = 1, [POLL] = 1, [RETURN] = 4, [RETURN_ACK] = 4,
}
local MAX_SEGMENTS, SMALLEST_FRAME, NEAR, NEAR_IF_SHORT = 64, 17, 4096, 64

-- A frame's counter, and the family of frames that count alike.
local function counter_at(raw, start)
    local kind = raw:byte(start + 1)
    if #raw - start < SMALLEST_FRAME or not COUNTER_PLACES[kind] then return nil end
    if WRAPS[kind] and not WRAPS[kind](raw:byte(start + WRAPPER_SIZES[kind] + 1)) then return nil end
    local a, b, c, d = raw:byte(start + COUNTER_PLACES[kind] + 1, start + COUNTER_PLACES[kind] + 4)
    return ((a * 256 + b) * 256 + c) * 256 + d, is_counted(kind) and DATA or kind
end

local function is_batch_of(raw, size)
    local last, family = counter_at(raw, 0)
    for start = size, #raw - 1, size do
        local counter, its_family = counter_at(raw, start)
        local near = start + size <= #raw and NEAR or NEAR_IF_SHORT
        if its_family == RETURN_ACK and raw:byte(start + 2) < 32 and raw:byte(start + 4) == 0 then
            if not WRAPS[SLOT](family) then return false end
        elseif its_family ~= family or (counter - last + near) % 2 ^ 32 > 2 * near then
            return false
        end
        last, family = counter, its_family
    end
    return true
end

local function frame_size(tvb)
    local raw = tvb:raw()
    if not counter_at(raw, 0) then return #raw end
    local kind = raw:byte((WRAPPER_SIZES[raw:byte(1)] or 0) + 1)
    -- These give their own lengths, and their runs of zeros can look like another frame's counter.
    if (kind == PRUNE or kind == HELLO) and select(2, dissect_frame(tvb())) then return #raw end
    for size = math.max(SMALLEST_FRAME, math.floor(#raw / MAX_SEGMENTS)), #raw - SMALLEST_FRAME do
        if COUNTER_PLACES[raw:byte(size + 1)] and is_batch_of(raw, size) then return size end
    end
    return #raw
end

local function dissect(tvb, pinfo, tree)
    if tvb:len() == 0 then return 0 end
    pinfo.cols.protocol = "inc-proto"
    if tvb:len() < tvb:reported_len() then
        tree:add(proto, tvb()):add_proto_expert_info(invalid, "not captured whole")
        pinfo.cols.info = "not captured whole"
        return tvb:len()
    end
    local size = frame_size(tvb)
    local summary = dissect_frame(tvb(0, size), tree)
    for start = size, tvb:len() - 1, size do
        dissect_frame(tvb(start, math.min(size, tvb:len() - start)), tree)
    end
    local others = math.ceil(tvb:len() / size) - 1
    pinfo.cols.info = summary .. (others > 0 and string.format(" (and %d more)", others) or "")
    return tvb:len()
end
proto.dissector = dissect

-- Only the handshake, BEACON and CHANNEL are distinctive enough to claim a conversation: one byte
-- in 256 of any other protocol would pass for QUALITY.
local DISTINCTIVE = {
    [HELLO] = true, [WELCOME] = true, [JOIN] = true, [CHANNEL] = true, [BEACON] = true,
}

proto:register_heuristic("udp", function(tvb, pinfo, tree)
    if tvb:len() == 0 or tvb:len() < tvb:reported_len() then return false end
    local kind = tvb(0, 1):uint()
    if kind == SLOT and tvb:len() > 6 then kind = tvb(6, 1):uint() end
    if not DISTINCTIVE[kind] or not select(2, dissect_frame(tvb(0, frame_size(tvb)))) then
        return false
    end
    pinfo.conversation = proto
    dissect(tvb, pinfo, tree)
    return true
end)

-- docs/spec/wifi.md: the body of an 802.11 data frame, known by its three addresses.
local ADDRESSES = { Field.new("wlan.ra"), Field.new("wlan.ta"), Field.new("wlan.bssid") }
local RATE, SIGNAL = Field.new("wlan_radio.data_rate"), Field.new("radiotap.dbm_antsignal")
local NO_SIGNAL = 127

proto:register_heuristic("wlan_data", function(tvb, pinfo, tree)
    local ranges, raw = {}, ""
    for index, field in ipairs(ADDRESSES) do
        if not field() then return false end
        ranges[index] = field().range
        raw = raw .. ranges[index]:bytes():tohex()
    end
    if tvb:len() == 0 or not raw:find("^FFFFFFFFFFFF020[01]........02") then return false end
    dissect(tvb, pinfo, tree)
    local notes, reported = tree:add(proto, ranges[3], "inc-proto on Wi-Fi"), ranges[3](2, 1)
    notes:add(fields.link, ranges[2](2, 4))
    notes:add(fields.chosen_mcs, ranges[3](1, 1))
    if RATE() then pinfo.cols.info:append(string.format(", %.3g Mbit/s", RATE().value)) end
    if SIGNAL() then pinfo.cols.info:append(string.format(", %d dBm", SIGNAL().value)) end
    if reported:int() ~= NO_SIGNAL then
        notes:add(fields.reported_signal, reported)
        pinfo.cols.info:append(string.format(", reports %d dBm", reported:int()))
    end
    return true
end)

DissectorTable.get("udp.port"):add_for_decode_as(proto)
