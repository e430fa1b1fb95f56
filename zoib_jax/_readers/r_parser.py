"""rdata's parser, taught to step over the kinds of object that it does not know."""

import bz2
import gzip
import lzma
from pathlib import Path
from typing import Any

from rdata.parser import DEFAULT_ALTREP_MAP, RData, RObject, RObjectInfo, RObjectType, parse_file
from rdata.parser._xdr import ParserXDR

_UNPACK: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZ": bz2, b"\xfd7": lzma}
_WEAK_REFERENCE, _RAW, _PERSISTED, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_SKIPPED = (_WEAK_REFERENCE, _RAW, _PERSISTED, _PACKAGE, _BASE_NAMESPACE, _UNBOUND)
_HAS_ATTRIBUTES = 1 << 9


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: Any = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        start = self.file.tell()
        flags = int.from_bytes(self.file.read(4))
        if (kind := flags & 0xFF) not in _SKIPPED or info_int is not None:
            self.file.seek(start)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        opaque = RObject(RObjectInfo(RObjectType.ANY, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.file.read(self.parse_int())
        if kind in (_PERSISTED, _PACKAGE):
            self.parse_int()
            for _ in range(self.parse_int()):
                self.parse_R_object(references)
        if kind in (_PERSISTED, _PACKAGE, _WEAK_REFERENCE):
            references.append(opaque)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references, bytecode_rep_list)
        return opaque


def parse(file: Path) -> RData:
    content = file.read_bytes()
    if content[:2] in _UNPACK:
        content = _UNPACK[content[:2]].decompress(content)
    content = content[5:] if content.startswith(b"RDX") else content
    if not content.startswith(b"X\n"):  # the rare text and native forms
        return parse_file(file)
    parser = _Parser(
        memoryview(content)[2:], expand_altrep=True, altrep_constructor_dict=DEFAULT_ALTREP_MAP
    )
    parsed = parser.parse_all()
    parser.check_complete()
    return parsed
