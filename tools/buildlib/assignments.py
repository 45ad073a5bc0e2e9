"""Make `self.x = new` store the new value before it releases the old one, as CPython does.

mypyc releases the old value first. Releasing can run a finalizer, or give up the GIL as unmapping a
file does. Code that reads the field at that moment gets a freed object, and the process crashes.

    mypyc writes                        this module makes of it

    if (self->x != NULL) {              {
        CPy_DECREF(self->x);                int had_value = self->x != NULL;
    }                                       PyObject *old0 = self->x;
    self->x = new;                          self->x = new;
                                            if (had_value) { CPy_DECREF(old0); }
                                        }

The `if` is missing where the field always has a value. A tuple has one release for each member.
"""

import re

from buildlib import PatchError

# The C type of what each macro releases.
_TYPES = {
    "CPy_DECREF": "PyObject *",
    "CPy_DECREF_NO_IMM": "PyObject *",
    "CPyTagged_DECREF": "CPyTagged ",
    **{f"VEC_{it}_DECREF": f"Vec{it} " for it in ("I64", "U32", "U64")},
}
_FIELD = r"(?:self|\(\(\w+ \*\)\w+\))->\w+"
_RELEASE = re.compile(rf" *(?P<macro>{'|'.join(_TYPES)})\((?P<old>{_FIELD}(?:\.f\d+)*)\);\n")
_RELEASES = rf"(?: *(?:{'|'.join(_TYPES)})\({_FIELD}(?:\.f\d+)*\);\n)+"
_ASSIGNMENT = re.compile(
    rf"^(?: +if \((?P<had_value>[^\n]+)\) \{{\n)?(?P<releases>{_RELEASES})(?(had_value) +\}}\n)"
    rf" +(?P<store>(?P<field>{_FIELD}) = [^\n]+;)\n",
    re.MULTILINE,
)
# A destructor releases the buffer of a vec of numbers in place, which runs no other code.
_ANY_RELEASE = re.compile(r"(?:DEC_?REF|DecRef)\w*\((?!VEC_[IU]\d+_BUF\()[^\n]*->[^\n]*")


def store_before_release(code: str) -> str:
    """Return `code` with its assignments reordered. Raise if any field is still released first."""
    code = _ASSIGNMENT.sub(_reordered, code)
    if left := _ANY_RELEASE.search(code):
        raise PatchError(f"a field is released in an unknown way, by {left[0]}")
    return code


def _reordered(assignment: re.Match[str]) -> str:
    saves, releases = [], []
    for number, release in enumerate(_RELEASE.finditer(assignment["releases"])):
        if release["old"].partition(".")[0] != assignment["field"]:
            raise PatchError(f"{release['old']} is released, but another field is assigned")
        saves.append(f"{_TYPES[release['macro']]}old{number} = {release['old']};")
        releases.append(f"{release['macro']}(old{number});")
    lines = [
        f"int had_value = {assignment['had_value'] or 1};",
        *saves,
        assignment["store"],
        f"if (had_value) {{ {' '.join(releases)} }}",
    ]
    return "".join(["    {\n", *(f"        {line}\n" for line in lines), "    }\n"])
