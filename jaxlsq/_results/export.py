"""Names under which `jax.export` serialises the results. They are kept for good."""

import dataclasses
import json

import jax


def name_for_export(*kinds: type) -> None:
    """Register named tuples, and dataclasses that have no static field."""
    for kind in kinds:
        name = f"jaxlsq.{kind.__name__}"
        if not dataclasses.is_dataclass(kind):
            jax.export.register_namedtuple_serialization(kind, serialized_name=name)
            continue
        # The names of the fields are stored, so a file outlives the addition of an optional one.
        fields = json.dumps([field.name for field in dataclasses.fields(kind)]).encode()
        jax.export.register_pytree_node_serialization(
            kind,
            serialized_name=name,
            serialize_auxdata=lambda _, fields=fields: fields,  # type: ignore[misc]
            deserialize_auxdata=json.loads,
            from_children=lambda names, children, kind=kind: kind(  # type: ignore[misc]
                **dict(zip(names, children, strict=True))
            ),
        )
