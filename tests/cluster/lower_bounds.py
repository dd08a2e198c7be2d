"""Fail unless each dependency is installed at exactly its declared lower bound. `.ci/lower-bounds` runs this."""

import sys
from importlib.metadata import requires, version

from packaging.requirements import Requirement
from packaging.version import Version

if __name__ == "__main__":
    wrong = [
        f"{needed.name} is declared from {bound.version}, but the oldest that installs is {version(needed.name)}."
        for needed in map(Requirement, requires("cdajax"))
        for bound in needed.specifier
        if needed.marker is None and bound.operator == ">=" and Version(bound.version) != Version(version(needed.name))
    ]
    sys.exit("\n".join(wrong) or 0)
