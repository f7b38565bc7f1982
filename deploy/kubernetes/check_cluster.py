"""Validate a DaskCluster against the definition that the Dask operator installs."""

import sys
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import yaml

DEFINITION = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskcluster.yaml"


def strict(schema: dict) -> dict:
    """Kubernetes drops a field that it does not know. Here a misspelt one is an error."""
    if "properties" in schema:
        properties = {name: strict(part) for name, part in schema["properties"].items()}
        return {"additionalProperties": False, **schema, "properties": properties}
    return {**schema, "items": strict(schema["items"])} if "items" in schema else schema


definition = yaml.safe_load(distribution("dask-kubernetes").locate_file(DEFINITION).read_text())["spec"]
(version,) = definition["versions"]
schema = strict(version["schema"]["openAPIV3Schema"])
schema["properties"] |= {
    "apiVersion": {"const": f"{definition['group']}/{version['name']}"},
    "kind": {"const": definition["names"]["kind"]},
    "metadata": {"type": "object", "required": ["name"]},
}
manifest = yaml.safe_load(Path(sys.argv[1]).read_text())
faults = [f"{e.json_path}: {e.message}" for e in jsonschema.Draft7Validator(schema).iter_errors(manifest)]
if faults:
    sys.exit("\n".join(faults))
print(f"{sys.argv[1]} is a valid DaskCluster")
