"""A channel's name may end in its unit, as in 'force [N]'."""

import re


def name_and_unit(label: str) -> tuple[str, str]:
    """An index, as in 'joint[0]', is a part of the name."""
    bracket = re.search(r"\[(?!\d+\])|(?<=\s)\[", label)
    if bracket is None:
        return label.strip() or label, ""
    return label[: bracket.start()].strip() or label, label[bracket.end() :].rstrip("]").strip()
