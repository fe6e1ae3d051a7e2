"""Files for nbdkit-bcache@.service, as people write them.

test_systemd.py tries them on a model of systemd, and guest/under_systemd.py on the real one.
DIR stands for a directory with the files of DISKS, each of DISK_SIZE bytes.
"""

from support import KiB

DISKS = ["disk.img", "my disk.img", "bob's.img", "no #1.img"]
DISK_SIZE = 1024 * KiB
SHOWN = 64 * KiB

_BOM = "\ufeff"
_REST = "cache=DIR/cache.img bcache-size=16M"
_PLAIN = f"file DIR/disk.img {_REST}"
_ABOVE = "FILTERS_ABOVE=--filter=offset"
_RANGED = f"ARGUMENTS={_PLAIN} range={SHOWN}"

# The file, and the size of the disk that its client sees.
WORKING = {
    "plain": (f"ARGUMENTS={_PLAIN}\n", DISK_SIZE),
    "crlf": (f"# A disk\r\n{_ABOVE}\r\n{_RANGED}\r\n", SHOWN),
    "bom_before_a_comment": (f"{_BOM}# A disk\n{_RANGED}\n{_ABOVE}", SHOWN),
    "quoted_values": (f"FILTERS_ABOVE='--filter=offset'\n"
                      f'ARGUMENTS = "{_PLAIN} range={SHOWN}"\n', SHOWN),
    "continued": (f"{_ABOVE}\nARGUMENTS={_PLAIN} \\\n  range={SHOWN}\n", SHOWN),
    "quoted_spaces": ("ARGUMENTS=file \"DIR/my disk.img\" cache='DIR/my cache' bcache-size=16M\n",
                      DISK_SIZE),
    "quoted_apostrophe": (f"ARGUMENTS=file \"DIR/bob's.img\" {_REST}\n", DISK_SIZE),
    "quoted_hash": (f"ARGUMENTS=file 'DIR/no #1.img' {_REST}\n", DISK_SIZE),
    "overridden_mistake": (f"ARGUMENTS=file # old\nARGUMENTS={_PLAIN}\nNOTE=a # b\n", DISK_SIZE),
    "word_after_a_path": ("ARGUMENTS=memory bcache-size=16M cache=DIR/cache.img 64K\n", SHOWN),
}

# The file, or None for none; then a part of the cause and a part of the remedy.
REFUSED = {
    "missing": (None, "no such file", "Create it"),
    "no_arguments": (f"ARGS={_PLAIN}\n", "does not set ARGUMENTS", "ARGUMENTS=file"),
    "empty_arguments": (f"{_ABOVE}\nARGUMENTS=\n", "does not set ARGUMENTS", "ARGUMENTS=file"),
    "bom": (f"{_BOM}ARGUMENTS={_PLAIN}\n", "(BOM), which hides ARGUMENTS", "sed -i"),
    "bom_hiding_a_filter": (f"{_BOM}FILTERS_ABOVE=--filter=cow\nARGUMENTS={_PLAIN}\n",
                            "(BOM), which hides FILTERS_ABOVE", "sed -i"),
    "utf16": (f"ARGUMENTS={_PLAIN}\r\n".encode("utf-16"), "not in UTF-8", "Save it"),
    "latin1": (f"ARGUMENTS={_PLAIN} bcache-id=\xe9t\xe9\n".encode("latin-1"), "not in UTF-8",
               "Save it"),
    "crlf_continued": (f"ARGUMENTS={_PLAIN} \\\r\n  bcache-mode=writeback\r\n", "CRLF", "sed -i"),
    "comment": (f"ARGUMENTS={_PLAIN} # Bob's disk\n", "comment follows the value of ARGUMENTS",
                "line of its own"),
    "comment_after_quotes": (f'ARGUMENTS="{_PLAIN}" # A disk\n', "comment follows",
                             "line of its own"),
    "comment_after_filters": (f"{_ABOVE} #why\n{_RANGED}\n", "value of FILTERS_ABOVE",
                              "line of its own"),
    "export": (f"export ARGUMENTS='{_PLAIN}'\n", "'export ARGUMENTS'", "Remove the word"),
    "open_quote": (f"ARGUMENTS=file DIR/bob's.img {_REST}\n", "a quote", "double quotes"),
    "space_in_the_backing": (f"ARGUMENTS=file DIR/my disk.img {_REST}\n", "a space splits",
                             '/my disk.img"'),
    "space_in_the_cache": ("ARGUMENTS=file DIR/disk.img cache=DIR/my new cache bcache-size=16M\n",
                           "a space splits", '/my new cache"'),
}


def content(text, directory):
    data = text.encode() if isinstance(text, str) else text
    return data.replace(b"DIR", str(directory).encode())
