"""What differs between the releases, for the tests that run once for each."""

from tools.release import COMMITS

EXTENDED = [version for version in COMMITS if version != "0.1"]

# What a release's manual names by its module, though `__all__` does not have it.
BY_PATH = {
    "0.1": [
        "inc_proto.scheduling.coding_network.coding_network",
        "inc_proto.scheduling.stability.proportionally_fair",
        "inc_proto.scheduling.stability.region",
        "inc_proto.sim.reproduce.reproduce",
    ],
    "0.2": [
        "inc_proto.theory.coding_network.coding_network",
        "inc_proto.theory.stability.proportionally_fair",
        "inc_proto.theory.stability.region",
        "inc_proto.sim.reproduce.reproduce",
    ],
}


def either_role(versions):
    """Pairs of a sender's tree and a receiver's, of which one is today's."""
    return [pair for version in versions for pair in ((version, "now"), ("now", version))]


def fields(value, path=""):
    """Each place in a JSON value, with the type of what is there."""
    if isinstance(value, dict):
        # Which operations occur is a matter of chance.
        members = {} if path.endswith(".operations") else value
        return {f"{path}: object"}.union(*(fields(v, f"{path}.{k}") for k, v in members.items()))
    if isinstance(value, list):
        return {f"{path}: list"}.union(*(fields(each, f"{path}[]") for each in value))
    return {f"{path}: {'float' if type(value) is int else type(value).__name__}"}


def without_additions(new, old):
    """A JSON value without the fields that the old one lacks, as later releases may add some."""
    if isinstance(new, dict) and isinstance(old, dict):
        return {key: without_additions(new[key], old[key]) for key in new if key in old}
    if isinstance(new, list) and isinstance(old, list) and len(new) == len(old):
        return list(map(without_additions, new, old))
    return new
