"""Which of each release's own tests run on today's code, and why the others do not."""

# The files that test the public API and the commands. Each row is one test here, of under a minute.
# Not among them are the tests of internals, those of slow research computation (`reproduce`, the
# simulator's kernel and long simulations), and those that test_examples.py stands for.
SHARDS = {
    "0.1": {
        "api": "net/test_files net/test_keys net/test_streams channel/test_files",
        "commands": "commands/test_by_hand commands/test_demo commands/test_errors lan/test_lan "
        "research/test_commands conformance/test_programs",
    },
    "0.2": {
        "api": "net/test_connections net/test_endings net/test_keyfiles net/test_link "
        "net/test_no_hangs net/test_streams",
        "files": "transfer/test_attributes transfer/test_files transfer/test_records "
        "transfer/test_updates transfer/test_file_systems",
        "fleet": "transfer/test_fleet cli/test_send_paths",
        "commands": "cli/test_by_hand cli/test_errors cli/test_progress cli/test_reception_log",
        "demo": "cli/test_demo",
        "feeds": "live/test_commands",
        "hosts": "net/test_diagnosis net/test_following",
        "lan": "net/test_lan",
        "tunnel": "tunnel/test_commands",
        "research": "cli/test_research channel/test_files channel/logs/test_reading "
        "sim/test_own_scheduler theory/test_operation_table conformance/test_programs",
    },
}

# Tests that would fail, by name, with the reason why that breaks no promise. `*` matches anything.
EXCEPTIONS = {
    "0.1": {
        "test_what_cannot_be_kept_is_refused_by_name_before_sending[<lambda>-pipe*": (
            PIPE_IN_A_FOLDER := "the releases disagree: the rest of the folder is now sent"
        ),
        "test_what_cannot_be_kept_is_refused_by_name_before_sending[*UTF-8]": PIPE_IN_A_FOLDER,
        "test_what_cannot_be_kept_is_refused_by_name_before_sending[*unfinished]": PIPE_IN_A_FOLDER,
        "test_whole_files_are_not_sent_again_and_missing_ones_are": (
            "it expects a file to be sent that is already there"
        ),
        "test_a_partial_file_still_linked_to_its_target_is_not_written_to": (
            "it expects a stray partial copy to be removed; the target is still not written to"
        ),
        "test_a_pipe_with_no_writer_does_not_outlast_the_receiver": (
            "it waits for a hidden partial copy, which is now made with the first byte"
        ),
        "test_four_receivers_over_a_faulty_link[*": (
            "the table for people says 'capacity' for 'outer bound', where the bound is tight"
        ),
        "test_a_path_that_silently_drops_large_datagrams_is_named": (
            LOWER_MTU := "it expects a failure, where the transfer now goes on with a lower MTU"
        ),
        "test_emsgsize_in_mid_transfer_is_named[*": LOWER_MTU,
        "test_a_huge_file_is_refused[trace]": "its one long line is refused in other words",
        "test_a_bad_toml_file_is_refused_by_its_cause[sequence = [0]*": (
            "it expects a refusal, where `sequence` now implies the periodic process"
        ),
    },
    "0.2": {
        "test_a_source_that_changes_while_it_is_sent[grown]": (
            "it expects a failure, where a file that only grows now arrives as it was listed"
        ),
        "test_a_later_transfer_never_writes_through_a_kept_link[True]": (
            "it expects a failure, where --overwrite now replaces the link itself with the folder"
        ),
        "test_one_that_cannot_keep_the_file_fails_alone": (
            "it expects a failure, where --overwrite now replaces an empty folder with the file"
        ),
        "test_setuid_is_ignored_whatever_the_sender_says": (
            "the releases disagree: the receiver's umask applies again"
        ),
        "test_every_state_on_the_way_holds_a_whole_file_and_can_be_resumed": (
            "it watches the system calls of one thread, and files are now stored in another"
        ),
    },
}

# Tests that would show nothing more about today's code.
NEEDLESS = {
    "*[tcp]": "it runs on the system's TCP, for comparison",
    "*portable*": "it repeats a test on the other transport, to save time",
    "test_a_time_too_far_ahead_is_sent_as_unknown": "it runs only the release's wire definitions",
    "test_the_diagram_and_table_in_the_docs_are_current": "it is about the release's manual",
}
