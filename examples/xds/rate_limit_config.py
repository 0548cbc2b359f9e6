"""Turns a rule file's YAML into the xDS resource `ratelimit.config.ratelimit.v3.RateLimitConfig`.

No Python package holds that message, so it is described here, which also spares the example a protoc step.
"""

from collections.abc import Mapping
from typing import Any

from google.protobuf import any_pb2, descriptor_pb2, descriptor_pool, json_format, message_factory, struct_pb2

_PACKAGE = "ratelimit.config.ratelimit.v3"
TYPE_URL = f"type.googleapis.com/{_PACKAGE}.RateLimitConfig"

_MAX_DEPTH = 400
_UNITS = ["UNKNOWN", "SECOND", "MINUTE", "HOUR", "DAY", "MONTH", "YEAR", "WEEK"]

# Each message's fields, numbered from 1 in this order.
_MESSAGES = {
    "RateLimitConfig": {"name": "string", "domain": "string", "descriptors": "repeated RateLimitDescriptor"},
    "RateLimitDescriptor": {
        "key": "string",
        "value": "string",
        "rate_limit": "RateLimitPolicy",
        "descriptors": "repeated RateLimitDescriptor",
        "shadow_mode": "bool",
        "detailed_metric": "bool",
        "quota_mode": "bool",
        "metadata": ".google.protobuf.Struct",
    },
    "RateLimitPolicy": {
        "unit": "RateLimitUnit",
        "requests_per_unit": "uint32",
        "unlimited": "bool",
        "name": "string",
        "replaces": "repeated RateLimitReplace",
    },
    "RateLimitReplace": {"name": "string"},
}


def _field(number: int, name: str, declaration: str) -> descriptor_pb2.FieldDescriptorProto:
    kind = declaration.removeprefix("repeated ")
    field = descriptor_pb2.FieldDescriptorProto(name=name, number=number)
    field.label = field.LABEL_OPTIONAL if kind == declaration else field.LABEL_REPEATED
    if kind in ("string", "bool", "uint32"):
        field.type = field.Type.Value(f"TYPE_{kind.upper()}")
    else:
        field.type = field.TYPE_ENUM if kind == "RateLimitUnit" else field.TYPE_MESSAGE
        field.type_name = kind
    return field


def _message_class() -> type[Any]:
    file = descriptor_pb2.FileDescriptorProto(
        name="rate_limit_config.proto", package=_PACKAGE, syntax="proto3", dependency=[struct_pb2.DESCRIPTOR.name]
    )
    units = file.enum_type.add(name="RateLimitUnit")
    for number, unit in enumerate(_UNITS):
        units.value.add(name=unit, number=number)
    for name, fields in _MESSAGES.items():
        message = file.message_type.add(name=name)
        message.field.extend(_field(number, *field) for number, field in enumerate(fields.items(), 1))

    pool = descriptor_pool.Default()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName(f"{_PACKAGE}.RateLimitConfig"))


_RateLimitConfig = _message_class()


def _with_enum_units(node: Mapping[str, Any]) -> dict[str, Any]:
    """A file spells a unit in any letter case, and the message only in capitals."""
    converted = {**node, "descriptors": list(map(_with_enum_units, node.get("descriptors", [])))}
    if "unit" in node.get("rate_limit", {}):
        converted["rate_limit"] = {**node["rate_limit"], "unit": node["rate_limit"]["unit"].upper()}
    return converted


def to_resource(document: Mapping[str, Any]) -> any_pb2.Any:
    """Raises `json_format.ParseError` for a field that xDS cannot carry, such as `share_threshold`."""
    fields = {"name": document.get("domain"), **_with_enum_units(document)}
    config = json_format.ParseDict(fields, _RateLimitConfig(), max_recursion_depth=_MAX_DEPTH)
    return any_pb2.Any(type_url=TYPE_URL, value=config.SerializeToString())
