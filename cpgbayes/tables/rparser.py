"""Parsing R's serialisation format, past the functions and fitted models that a workspace holds."""

import io
import re
from collections.abc import Callable
from typing import Any

from rdata import parser
from rdata.parser._parser import parse_r_object_info
from rdata.parser._xdr import ParserXDR

from cpgbayes.tables.layout import check_shape

_XDR_START = re.compile(rb"(RDX[23]\n)?X\n")
# Type codes, from the "R Internals" manual.
_PAIRLIST = 2
_CALL = 6
_BYTECODE = 21
_WEAK_REFERENCE = 23
_RAW = 24
_PAIRLIST_WITH_ATTRIBUTES = 239
_CALL_WITH_ATTRIBUTES = 240
_REPEAT = 243  # in compiled code, a reference to an earlier constant
_REPEATED = 244  # a constant that will be referred to
_PERSISTENT = 247
_PACKAGE = 248
_BASE_NAMESPACE = 250
_UNBOUND = 252
_NULL = 254
_UNKNOWN_TO_RDATA = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
# Each object starts with an integer of flags, whose lowest byte is its type code.
_TYPE_BITS = 255
_HAS_ATTRIBUTES = 1 << 9

# The objects read so far that later ones may refer to by number.
type _References = list[parser.RObject]


def parse_r(data: bytes, source: str) -> parser.RData:
    """Return the tree of objects in an unpacked .rds or .rda file."""

    def bounded(expand: Callable) -> Callable:
        # R stores 1:n as three numbers, however large n is, so check n before expanding it.
        def sequence(state: parser.RObject) -> object:
            check_shape(source, int(state.value[0]), 1)
            return expand(state)

        return sequence

    compact = dict(parser.DEFAULT_ALTREP_MAP)
    for kind in (b"compact_intseq", b"compact_realseq"):
        compact[kind] = bounded(compact[kind])
    start = _XDR_START.match(data)
    if not start:  # one of R's rarer formats, such as save(ascii=TRUE)
        return parser.parse_data(data, altrep_constructor_dict=compact)
    body = memoryview(data)[start.end() :]
    reader = _SkippingParser(body, expand_altrep=True, altrep_constructor_dict=compact)
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed


class _SkippingParser(ParserXDR):
    """Steps over compiled code and the types that rdata lacks, none of which holds a table."""

    def parse_R_object(
        self,
        reference_list: _References | None = None,
        bytecode_rep_list: object = None,
        info_int: int | None = None,
    ) -> parser.RObject:
        references = [] if reference_list is None else reference_list
        start = self.file.read(4)
        flags = int.from_bytes(start)
        kind = flags & _TYPE_BITS
        if kind == _PAIRLIST:
            return self._parse_pairlist(flags, references)
        if kind not in _UNKNOWN_TO_RDATA:
            self.file.seek(-len(start), io.SEEK_CUR)
            return super().parse_R_object(references)
        # Read past the object's contents, and put NULL in its place.
        nothing = parser.RObject(parse_r_object_info(_NULL), None, None)
        if kind == _RAW:
            self.parse_string(self.parse_int())
        elif kind in (_PERSISTENT, _PACKAGE):
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_PERSISTENT, _PACKAGE, _WEAK_REFERENCE):
            references.append(nothing)  # R numbers these, so later numbers depend on it
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return nothing

    def _parse_pairlist(self, flags: int, references: _References) -> parser.RObject:
        """Read the cells in a loop: a workspace has one per object, too many for recursion."""
        cells = []
        while flags & _TYPE_BITS == _PAIRLIST:
            info = parse_r_object_info(flags)
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            value = self.parse_R_object(references)
            cells.append((info, value, attributes, tag))
            flags = self.parse_int()
        self.file.seek(-4, io.SEEK_CUR)
        rest = self.parse_R_object(references)
        for info, value, attributes, tag in reversed(cells):
            rest = parser.RObject(info, (value, rest), attributes, tag)
        return rest

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: object = None) -> Any:
        self.parse_int()  # how many of its constants repeat
        self._skip_constant(_BYTECODE, reference_list)

    def _skip_constant(self, kind: int, references: _References) -> None:
        """Read past one constant of compiled code, and all that it holds."""
        if kind == _BYTECODE:
            self.parse_R_object(references)
            for _ in range(self.parse_int()):
                self._skip_constant(self.parse_int(), references)
            return
        while kind in (
            _PAIRLIST,
            _CALL,
            _PAIRLIST_WITH_ATTRIBUTES,
            _CALL_WITH_ATTRIBUTES,
            _REPEATED,
        ):
            if kind == _REPEATED:
                self.parse_int()
                kind = self.parse_int()
            if kind in (_PAIRLIST_WITH_ATTRIBUTES, _CALL_WITH_ATTRIBUTES):
                self.parse_R_object(references)
            self.parse_R_object(references)  # the cell's name; its value and the next cell follow
            self._skip_constant(self.parse_int(), references)
            kind = self.parse_int()
        if kind == _REPEAT:
            self.parse_int()
        else:
            self.parse_R_object(references)
