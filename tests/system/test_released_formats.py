"""What goes over the wire and into the home is still what the releases defined."""

import re
import sys

from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorSet

from internet import run
from released import ROOT, assert_kept


def enum_facts(scope, enums):
    for enum in enums:
        yield from (f"{scope}.{enum.name}.{value.name} = {value.number}" for value in enum.value)


def message_facts(scope, messages):
    for message in messages:
        name = f"{scope}.{message.name}"
        yield f"message {name}"
        for field in message.field:
            kind = field.type_name[1:] or FieldDescriptorProto.Type.Name(field.type)[5:].lower()
            if field.label == field.LABEL_REPEATED:
                is_unpacked = field.options.HasField("packed") and not field.options.packed
                kind = f"repeated {'unpacked ' * is_unpacked}{kind}"
            elif field.proto3_optional:
                kind = f"optional {kind}"
            elif field.HasField("oneof_index"):
                kind = f"{kind} in oneof {message.oneof_decl[field.oneof_index].name}"
            yield f"{name}.{field.name} = {field.number}, {kind}"
        yield from message_facts(name, message.nested_type)
        yield from enum_facts(name, message.enum_type)


def proto_facts(tree, compiled):
    protoc = [sys.executable, "-m", "grpc_tools.protoc", f"--proto_path={tree / 'proto'}"]
    run(*protoc, f"--descriptor_set_out={compiled}", *tree.glob("proto/**/*.proto"))
    for file in FileDescriptorSet.FromString(compiled.read_bytes()).file:
        yield from message_facts(file.package, file.message_type)
        yield from enum_facts(file.package, file.enum_type)


def test_every_message_field_and_enum_value_is_kept(tmp_path, release):
    released, present = (
        set(proto_facts(tree, tmp_path / "compiled")) for tree in [release.source, ROOT]
    )
    samples = ["spores.Swap.wanted = 3, optional uint32", "spores.Verdict.VERDICT_REFUSED = 3"]
    assert_kept(released, present, *samples)


def names(tree):
    """Tests repeat some of them, and would hide a change."""
    for path in tree.glob("src/**/*.rs"):
        if not re.search(r"\b(tests|fuzz)\b", str(path.relative_to(tree))):
            yield from re.findall(r'"(/?spores/[^"]+)"', path.read_text())


def test_the_names_of_protocols_and_the_labels_of_keys_are_kept(release):
    # This one ranked a sample that a device keeps to itself, and can draw anew.
    released = set(names(release.source)) - {"spores/1 scouting"}
    assert_kept(released, set(names(ROOT)), "/spores/por/1.0.0", "spores/1 cell key")
