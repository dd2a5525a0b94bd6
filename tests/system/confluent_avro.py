"""Writes Avro with Confluent's own client, through the schema registry at the URL in the first argument.

Prints each record's key and value in hexadecimal, after a second client has read them back through the registry.
"""

import json
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from importlib import import_module
from typing import Any
from uuid import UUID

# These packages are installed only for the tests, so the type checker is not asked to find them.
registry = import_module("confluent_kafka.schema_registry")
avro = import_module("confluent_kafka.schema_registry.avro")
serialization = import_module("confluent_kafka.serialization")


def record(name: str, /, **fields: Any) -> dict[str, Any]:
    members = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "namespace": "net", "fields": members}


def logical(kind: str, name: str, **more: int) -> dict[str, Any]:
    return {"type": kind, "logicalType": name, **more}


def connect() -> Any:
    return registry.SchemaRegistryClient({"url": sys.argv[1], "basic.auth.user.info": "me:pw"})


def schema(definition: Any, *subjects: str) -> Any:
    references = [registry.SchemaReference(f"net.{subject}", f"net/{subject}", 1) for subject in subjects]
    return registry.Schema(json.dumps(definition), "AVRO", references)


def write(part: str, definition: Any, value: Any) -> str:
    context = serialization.SerializationContext("metrics", part)
    by_topic = {"subject.name.strategy": registry.topic_subject_name_strategy}
    written = avro.AvroSerializer(connect(), definition, conf=by_topic)(value, context)
    assert avro.AvroDeserializer(connect(), conf=by_topic)(written, context) == value
    return bytes(written).hex()


def main() -> None:
    connect().register_schema("net/State", schema({"type": "enum", "name": "net.State", "symbols": ["UP", "DOWN"]}))
    connect().register_schema("net/Port", schema(record("Port", name="string", state="net.State"), "State"))
    first = schema(record("Metric", n="int", gone="boolean"))
    second = record(
        "Metric",
        n="long",
        at=logical("long", "timestamp-micros"),
        day=logical("int", "date"),
        price=logical("bytes", "decimal", precision=9, scale=2),
        id=logical("string", "uuid"),
        load=["null", "float"],
        raw="bytes",
        tags={"type": "map", "values": "string"},
        ports={"type": "array", "items": "net.Port"},
        state="net.State",
    )
    rich = {
        "n": 2,
        "at": datetime(2025, 3, 4, 10, 15, 1, 250_999, UTC),
        "day": date(1970, 1, 11),
        "price": Decimal("-12.50"),
        "id": UUID(int=1),
        "load": 0.5,
        "raw": b"\xff\x00",
        "tags": {"site": "Zürich"},
        "ports": [{"name": "Gi0/1", "state": "DOWN"}],
        "state": "UP",
    }
    key = write("key", schema({"type": "string"}), "r1")
    print(key, write("value", first, {"n": 1, "gone": True}))
    print(key, write("value", schema(second, "Port", "State"), rich))


main()
