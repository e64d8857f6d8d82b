"""The docs and examples are run, so that they cannot fall behind the product."""

import re
import shutil
from pathlib import Path

import jsonschema
import pytest
import yaml

from streamd.engine.replay import Replay
from streamd.ingest.data import read_data
from streamd.models import KINDS, settings_class
from streamd.schema import config_schema
from streamd.site import load_site
from testbed.environment import public_data
from testbed.grids import slow

ROOT = Path(__file__).parents[1]
SLOW_KINDS = ("network", "equations", "linear", "arx")
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
CONFIGS = {
    f"{page.relative_to(ROOT)}:{number}": block
    for page in PAGES
    for number, block in enumerate(re.findall(r"```yaml\n(.*?)```", page.read_text(), re.S), 1)
} | {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "config.yaml", *sorted((ROOT / "examples").glob("*.yaml"))]
}


@pytest.fixture(scope="module")
def schema():
    schema = config_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


def as_an_editor_reads(text):
    """Read YAML 1.2, where 1e-3 is a number and a date is text."""

    class Loader(yaml.SafeLoader):
        pass

    Loader.add_constructor("tag:yaml.org,2002:timestamp", Loader.construct_scalar)
    Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-\d.]+e[-+]?\d+$"), None)
    return yaml.load(text, Loader)


@pytest.mark.parametrize("name", CONFIGS)
def test_every_config_passes_check_and_the_schema(tmp_path, schema, name):
    folder = shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "streamd").symlink_to(ROOT / "streamd")
    if "CTOWN" in CONFIGS[name]:
        shutil.copytree(public_data("batadal"), folder, dirs_exist_ok=True)
    (folder / "config.yaml").write_text(CONFIGS[name])
    assert load_site(folder / "config.yaml").config.version == 1
    schema.validate(as_an_editor_reads(CONFIGS[name]))


def test_the_schema_finds_a_misspelt_key(schema):
    assert not schema.is_valid({"sensors": {"a": {"eror": 1}}})
    assert not schema.is_valid({"models": {"m": {"kind": "signal", "sensors": ["a"], "step": 1}}})


@pytest.mark.parametrize("kind", [slow(kind) if kind in SLOW_KINDS else kind for kind in KINDS])
def test_each_kind_has_an_example_that_runs(kind):
    site = load_site(ROOT / "examples" / f"{kind}.yaml")
    assert kind in {model.kind for model in site.config.models.values()}
    replay = Replay(site)
    batches = replay.run(read_data(site.config, [ROOT / "examples" / f"{kind}.csv"]))
    estimates = [body for batch in batches for _, body in batch if body.get("values")]
    assert len(estimates) > 10
    assert (replay.failures, replay.rejected) == ({}, {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-") for text in headings]


def documented_keys(text):
    """Return the keys that stand in a table's code spans, or as keys in an example."""
    rows = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    spans = re.findall(r"`([^`\n]+)`", rows)
    named = {key for span in spans if re.fullmatch(r"[\w.]+", span) for key in span.split(".")}
    examples = "\n".join(
        [*re.findall(r"```(?:yaml|text)\n(.*?)```", text, re.S), *re.findall(r"`([^`\n]+)`", text)]
    )
    return named | set(re.findall(r"(\w+):(?:\s|$)", re.sub(r"#.*", "", examples)))


def test_prose_documents_no_key():
    assert documented_keys("Mind the window. A step: `gate` is on.\n| `mqtt.url` | a size. |") == {
        "mqtt",
        "url",
    }


def test_every_key_is_documented():
    """A model kind's own keys must be on its page, or on that of a method that it uses."""
    schema, docs = config_schema(), ROOT / "docs"
    everywhere = documented_keys("".join(page.read_text() for page in PAGES))
    sections = {"": schema} | schema["$defs"]
    missing = {
        name: section.get("properties", {}).keys() - everywhere
        for name, section in sections.items()
    }
    for kind in KINDS:
        pages = [f"models/{kind}.md", "models/README.md", "config.md", "bounds.md", "filter.md"]
        own = documented_keys("".join((docs / page).read_text() for page in pages))
        name = settings_class(kind).__name__
        missing[name] |= sections[name]["properties"].keys() - own
    assert {name: keys for name, keys in missing.items() if keys} == {}
