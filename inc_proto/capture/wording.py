"""One readable line for a dissected frame. It may hold a peer's text, so print it with care."""

from collections.abc import Iterable

from inc_proto.capture.dissection import Entry
from inc_proto.coding.packets import SEQUENCE_MASK, flow_of, members
from inc_proto.wire.agreement import BUSY, OTHER_SECRECY
from inc_proto.wire.broadcast import Flag
from inc_proto.wire.cleartext import CLEARTEXT
from inc_proto.wire.data import LOW_32
from inc_proto.wire.extension import ALL_FEATURES, SUM_INDEX, Feature, Status
from inc_proto.wire.frames import Outcome, bitmap_value
from inc_proto.wire.turns import TICK

_REFUSALS = {BUSY.hex(): "busy", OTHER_SECRECY.hex(): "only one end is in clear text"}
_STATUS_NAMES = {each.value: each.name.lower() for each in Status}


def describe(entry: Entry) -> str:
    kind = entry["kind"]
    if "error" in entry:
        return f"invalid {kind or 'frame'} of {entry['size']} bytes: {entry['error']}"
    text = f"{kind} {_details(entry, entry['fields'])}{_agreement(entry)}"
    text = f"{entry['callsign']} {text}" if "callsign" in entry else text
    if plaintext := entry.get("plaintext"):
        text += f", holds {plaintext[:32]}" + "..." * (len(plaintext) > 32)
    if "frame" in entry:
        return f"{text}: {describe(entry['frame'])}"
    if "forward_secret" in entry:
        return f"{text} [tag unchecked: forward secret]"
    return f"{text} [tag {entry['tag']}]" if "tag" in entry else text


def describe_wifi(wifi: Entry) -> str:
    parts = [f"{wifi['link']} {'up' if wifi['uplink'] else 'down'}"]
    if wifi["rate"]:
        index = "" if wifi["mcs"] is None else f" (MCS {wifi['mcs']})"
        parts.append(f"{wifi['rate'] / 1e6:g} Mbit/s{index}")
    if wifi["mcs"] != wifi["chosen_mcs"]:
        parts.append(f"MCS {wifi['chosen_mcs']} was chosen")
    if wifi["signal"] is not None:
        parts.append(f"{wifi['signal']} dBm")
    if wifi["reported_signal"] is not None:
        parts.append(f"reports {wifi['reported_signal']} dBm")
    return ", ".join(parts)


def _details(entry: Entry, fields: Entry) -> str:
    number = _number(fields.get("number", 0))
    flow = f"flow {fields.get('flow')}" + (f" ({entry['receiver']})" if "receiver" in entry else "")
    match entry["kind"]:
        case "HELLO":
            invited = _listed(each["flow"] for each in fields["invitations"])
            return f"{number} session {fields['session'][:8]}, invites flows {invited}"
        case "JOIN" if refusal := _REFUSALS.get(fields["extension"]):
            return f"{flow} refuses {_number(fields['hello'])}: {refusal}"
        case "JOIN":
            return f"{flow} answers {_number(fields['hello'])}, buffer {fields['buffer']}"
        case "WELCOME":
            shown = {"epoch": fields["epoch"] & LOW_32}
            shown |= {name: fields[name] for name in ("field", "max_terms", "packet_size")}
            shown["first_sequence"] = fields["first_sequence"] & SEQUENCE_MASK
            return f"{number} {flow}, " + ", ".join(f"{name} {shown[name]}" for name in shown)
        case "DATA":
            scales = fields["coefficients"] or [1] * len(fields["packets"])
            terms = " + ".join(map(_term, fields["packets"], scales))
            return f"{number} {terms}, {fields['payload_size']} bytes{_flags(fields['flags'])}"
        case "PRUNE":
            ranges = ", ".join(map(_live_range, fields["ranges"]))
            return f"{number} {ranges or 'poll'}{_flags(fields)}"
        case "REPAIR":
            window = f"{fields['last'] + 1} packets from {_term(fields['first'])}"
            return f"{number} {window}, {fields['payload_size']} bytes"
        case "SHARED":
            part = "a sum" if fields["index"] == SUM_INDEX else f"packet {fields['index']}"
            return (
                f"{number} parcel {fields['parcel']}, {part} of {fields['count']}, "
                f"for flows {_listed(members(fields['flows']))}, {fields['payload_size']} bytes"
            )
        case "FEED":
            part = f"a sum of {fields['last'] + 1} from" if fields["last"] else "packet"
            return (
                f"{number} {part} {fields['start']}, "
                f"for flows {_listed(members(fields['flows']))}, {fields['payload_size']} bytes"
            )
        case "BEACON":
            content = "a feed from packet {}" if fields["flags"] & Flag.FEED else "{} blocks"
            flags = [flag.name for flag in (Flag.REPEATS, Flag.ENDED) if fields["flags"] & flag]
            return (
                f"of {fields['signer'][:8]} before {number}, {content.format(fields['position'])}, "
                f"for {len(fields['wrapped'])} names"
            ) + "".join(f", {str(name).lower()}" for name in flags)
        case "RETURN" | "RETURN_ACK":
            return flow
        case "TURN" | "CALL":
            asked, link = _listed(members(fields["asked"])), ""
            if "rate" in fields:
                link = f", {fields['rate']} bit/s, duty cycle {fields['duty'] / 100:g}%"
            return f"{fields['turn']} asks flows {asked} in {fields['left'] * TICK:.2f} s{link}"
        case "ANSWER":
            return f"{fields['turn']} {flow}" + ", wants more" * bool(fields["wanted"])
        case "RELAYS":
            return "the extended frames"
        case "CLOSE" | "POLL":
            return f"{number} flows {_listed(members(fields['flows']))}"
        case "ACK":
            report = _report(entry["report"]) if "report" in entry else "sealed"
            return f"{flow} counter {fields['counter']}: {report}"
        case "SLOT":
            return f"{fields['slot']} " + (
                f"mode {fields['mode']}" if "frame" in entry else "asks for announcements"
            )
        case "CHANNEL":
            names_text, states = _listed(fields["names"]), len(fields["states"])
            return f"slot {fields['slot']}, receivers {names_text}, {states} states"
    return f"{len(fields['qualities']) // 2} slots from {fields['slot']}"


def _agreement(entry: Entry) -> str:
    agreement = entry.get("agreement", {})
    if "accepted" in agreement:
        return f", accepts {_features(agreement['accepted'])}"
    if "ephemeral" in agreement:
        return ", extended"
    return f", offers {_features(agreement['offered'])}" if agreement else ""


def _features(bits: int) -> str:
    known = [str(feature.name).lower() for feature in Feature if bits & feature.value]
    known += ["cleartext"] * bool(bits & CLEARTEXT)
    unknown = bits & ~(int(ALL_FEATURES) | CLEARTEXT)
    return _listed([*known, hex(unknown)] if unknown else known)


def _report(report: Entry) -> str:
    text = (
        f"{Outcome(report['outcome']).name.lower()}, highest #{report['highest']}, "
        f"missing {_bits_set(report['missing'])} of {report['span']}, "
        f"next {report['next'] & SEQUENCE_MASK}, room {report['room']}"
    )
    for item in report.get("status", ()):
        name = _STATUS_NAMES.get(item["code"], f"status {item['code']}")
        text += f", {name} {int(item['value'] or '0', 16)}"
    for held in report.get("parcels", ()):
        text += f", parcel {held['parcel']} lacks {held['lacking']}"
    if not (note := bytes.fromhex(report["note"])):
        return text
    if report["outcome"] == Outcome.OPEN:
        return f"{text}, a reply of {len(note)} bytes"
    return f'{text}, "{note.decode(errors="replace")}"'


def _number(transmission: int) -> str:
    """Most frames hold only the low bits, so those are what lets lines be compared."""
    return f"#{transmission & LOW_32}"


def _term(packet: int, coefficient: int = 1) -> str:
    name = f"{flow_of(packet)}:{packet & SEQUENCE_MASK}"
    return name if coefficient == 1 else f"{coefficient}*{name}"


def _live_range(stretch: Entry) -> str:
    return f"{_bits_set(stretch['live'])} of {stretch['span']} live from {_term(stretch['first'])}"


def _flags(fields: Entry) -> str:
    return "".join(f", {name}" for name in ("keep", "ack_now") if fields.get(name))


def _bits_set(bitmap: str) -> int:
    return bitmap_value(bytes.fromhex(bitmap)).bit_count()


def _listed(items: Iterable[object]) -> str:
    return ",".join(map(str, items)) or "none"
