"""Describe the sweep that a call asks for, and check that a stored one may be resumed or extended by it."""

import dataclasses
import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from jaxrb.interface.registry import is_built_in
from jaxrb.model.base import Model, spec_of
from jaxrb.model.errors import InputError, warn
from jaxrb.model.features import features
from jaxrb.model.grid import in_words, text_of
from jaxrb.policies.protocol import Policy, observes
from jaxrb.policies.tuned import Setting, traceable, with_attributes
from jaxrb.sweep.cells import Cell
from jaxrb.sweep.fingerprints import Fingerprint, agrees, identity
from jaxrb.sweep.folder import VERSION_OF_SETTING, Folder, libraries
from jaxrb.sweep.layout import Layout, Part
from jaxrb.sweep.part import Job
from jaxrb.sweep.sources import Entry, digests

# The layout says what these settings have become, and they are compared there.
_GROWING = ("policies", "policy_objects", "arms", "instances", "learning")
_EXTEND = "Give extend=True (--extend) to add to it, or choose another folder."


class OtherInstances(InputError):
    """The folder's results are of other models than those that were given."""


def other_instances(folder: Folder, how: str) -> OtherInstances:
    return OtherInstances(f"{folder.path} holds a sweep of other instances: {how}")


def _digests(value: object) -> dict[str, str]:
    fingerprint = Fingerprint(value)
    return {"values": fingerprint.values, "code": fingerprint.code}


def policy_record(name: str, policy: Policy, setting: Setting | None) -> dict[str, Any]:
    """Describe a policy. A built-in one is known by its name alone, whatever a later version keeps in it."""
    record: dict[str, Any] = {"learning": observes(policy), "object": None}
    if setting is not None:
        record["setting"] = [setting.policy, setting.labels]
        # A grid of whole numbers may grow into one of floats, and 2.0 is then the old 2.
        whole = traceable(policy, setting.varied, [int])
        policy = with_attributes(policy, {key: float(getattr(policy, key)) for key in whole})
    if not is_built_in(name, policy):
        record |= {"object": identity(policy), **_digests(policy)}
    return record


def described_settings(
    wanted: Layout, job: Job, sample: Model, overrides: dict[str, Any], has_beliefs: bool
) -> dict[str, Any]:
    """Describe a sweep for its manifest. A setting that is not in use is left out, as in older versions."""
    settings = job.settings
    initial = settings.initial
    instances = next(iter(wanted.cells.values()))["instances"]
    if wanted.factors:
        text = json.dumps(list(wanted.cells.values()))
        instances = {
            "cells": len(wanted.cells),
            "sha256": hashlib.sha256(text.encode()).hexdigest(),
        }
    objects = [record["object"] for record in wanted.policies.values() if "setting" not in record]
    described = {
        "policies": list(wanted.policies),
        "policy_objects": [found for found in objects if found is not None],
        **{
            name: vars(settings)[name]
            for name in ("arms", "steps", "replications", "burn_in", "seed")
        },
        "initial": "uniform" if initial is None and not spec_of(sample).has_own_start else initial,
        "instances": instances,
        **{name: overrides[name] for name in ("alpha", "budget", "pull")},
    }
    if settings.reduce_variance or settings.precision:
        described |= {"reduce_variance": settings.reduce_variance, "precision": settings.precision}
    if any(record["learning"] for record in wanted.policies.values()):
        described["learning"] = True
    if overrides["terminal"] is not None:
        described["terminal"] = overrides["terminal"]
    if special := features(spec_of(sample)):
        described |= {name: overrides[name] for name in ("budgets", "horizon", "discount")}
        described |= {"measure": sample.objective.measure, "episode": settings.episode}
        described |= {"fleets": "fleet" in special}
    if settings.cycle:
        described["cycle"] = settings.cycle
    if has_beliefs:
        described["believed"] = True
    if not job.common_noise:
        described["common_noise"] = False
    if settings.metrics:
        described["metrics"] = list(settings.metrics.functions)
    return identity(described)


def described_fingerprints(wanted: Layout, job: Job) -> dict[str, Any]:
    found = {"instances": None if wanted.factors else wanted.cells[""]["fingerprint"]}
    if job.settings.metrics:
        found["metrics"] = _digests(job.settings.metrics.functions)
    return found


def _refuse_setting(
    folder: Folder, name: str, stored: object, value: object, advice: str
) -> InputError:
    return InputError(
        f"{folder.path} holds a sweep with other settings: {name} was {stored!r:.150}, "
        f"and is now {value!r:.150}. {advice}"
    )


def _check_settings(folder: Folder, described: dict[str, Any]) -> None:
    stored = folder.manifest["settings"]
    passed_over = list(_GROWING)
    if folder.layout.factors and described.get("episode") and not described.get("precision"):
        passed_over += ["steps", "episode"]  # Each cell's model settles the length of its own runs.
    for name in [*described, *VERSION_OF_SETTING]:
        if name not in passed_over and not agrees(stored.get(name), described.get(name)):
            raise _refuse_setting(
                folder, name, stored.get(name), described.get(name), "Choose another folder."
            )


def _check_digests(
    folder: Folder, what: str, stored: Mapping[str, Any], found: Mapping[str, Any]
) -> None:
    """Refuse a user's functions if they have changed. What was stored without digests is taken on trust."""
    differences = {"values": "in a value that their functions capture", "code": "in their code"}
    pythons = (
        str(own.get("python")).split(".")[:2] for own in (folder.manifest["libraries"], libraries())
    )
    if next(pythons) != next(pythons):
        del differences["code"]  # Each version of Python has a bytecode of its own.
    for name, difference in differences.items():
        if stored.get(name, found.get(name)) != found.get(name):
            raise InputError(
                f"{folder.path} holds a sweep of other {what}, which differ {difference}. "
                "Choose another folder."
            )


def _with_policy_records(folder: Folder, wanted: Layout) -> Layout:
    """Complete the layout of a sweep whose manifest only lists the policies that are not built in."""
    stored = folder.layout
    if "policies" in folder.manifest:
        return stored
    records = {name: wanted.policies.get(name, {"object": None}) for name in stored.policies}
    objects = [record["object"] for record in records.values() if record["object"] is not None]
    if not agrees(listed := folder.manifest["settings"]["policy_objects"], objects):
        advice = f"Give the policies that it has ({', '.join(records)}), or choose another folder."
        raise _refuse_setting(folder, "policy_objects", listed, objects, advice)
    complete = {name: record | stored.policies[name] for name, record in records.items()}
    return dataclasses.replace(stored, policies=complete)


def _check_policies(folder: Folder, stored: Layout, wanted: Layout) -> None:
    for name in stored.policies.keys() & wanted.policies.keys():
        then = stored.policies[name]
        now = wanted.policies[name]
        if not agrees(then["object"], now["object"]):
            advice = "Give the new one another name, or choose another folder."
            objects = [own["object"] or "the built-in one" for own in (then, now)]
            raise _refuse_setting(folder, f"the policy {name}", objects[0], objects[1], advice)
        _check_digests(folder, f"policies named {name}", then, now)


def _is_unchanged(stored: dict[str, Any], wanted: dict[str, Any]) -> bool:
    return agrees(stored["instances"], wanted["instances"]) and (
        stored["fingerprint"] in (None, wanted["fingerprint"])
    )


def _check_nothing_is_new(folder: Folder, wanted: Layout) -> None:
    stored = folder.layout
    lists: dict[str, tuple[list[Any], list[Any]]] = {
        "policies": (list(stored.policies), list(wanted.policies)),
        "arms": (stored.arms, wanted.arms),
    }
    for name, labels in wanted.factors.items():
        lists[name] = (stored.factors[name], labels)
    for name, (then, now) in lists.items():
        if list(map(text_of, then)) != list(map(text_of, now)):
            raise _refuse_setting(folder, name, then, now, _EXTEND)
    for key, cell in wanted.cells.items():
        at = f" at {in_words(cell['labels'])}" if cell["labels"] else ""
        if key not in stored.cells:
            raise InputError(f"{folder.path} holds a sweep with no instances{at}. {_EXTEND}")
        known = stored.cells[key]
        if (cell["count"] or 0) > (known["count"] or cell["count"] or 0):
            raise _refuse_setting(
                folder, f"the number of draws{at}", known["count"], cell["count"], _EXTEND
            )
        if not agrees(known["instances"], cell["instances"]):
            advice = "Choose another folder."
            raise _refuse_setting(
                folder, f"instances{at}", known["instances"], cell["instances"], advice
            )
        if not _is_unchanged(known, cell):
            raise other_instances(
                folder, f"their labels or fields differ{at}. Choose another folder."
            )


def check_entries(
    folder: Folder, header: dict[str, Any], span: int, entries: Iterable[Entry]
) -> None:
    """Refuse the instances that stand in the place of one span of a finished part, if they are others."""
    stored = header["spans"][span] if "spans" in header else header
    if any(stored.get(name, own) != own for name, own in digests(list(entries)).items()):
        raise other_instances(
            folder,
            "new ones must come after the stored ones, which cannot change. Choose another folder.",
        )


def _check_first_draws(folder: Folder, cells: Mapping[str, Cell], changed: Collection[str]) -> None:
    """Check that the cells which have changed still begin with the instances that have results."""
    checked = set()
    part: Part
    for part in folder.known_parts():
        spans = [
            (k, span)
            for k, span in enumerate(part.spans)
            if span.cell in changed and span not in checked
        ]
        if spans and (data := folder.read_part(part)):
            for k, span in spans:
                numbers = span.numbers[: len(data[0]["names"])]
                if numbers.stop > cells[span.cell].record["count"]:
                    raise other_instances(folder, "it has more of them. Choose another folder.")
                check_entries(folder, data[0], k, cells[span.cell].source().take(numbers)())
                checked.add(span)


def _check_growth(folder: Folder, wanted: Layout, cells: Mapping[str, Cell]) -> None:
    changed = set()
    for key in folder.layout.cells.keys() & wanted.cells.keys():
        then = folder.layout.cells[key]
        now = wanted.cells[key]
        if now["count"] is not None and now["count"] < (then["count"] or 0):
            raise other_instances(
                folder,
                f"it has {then['count']:,} draws where this one has {now['count']:,}. Give them all.",
            )
        # An iterable is checked as it is read.
        if now["count"] is not None and not _is_unchanged(then, now):
            changed.add(key)
    _check_first_draws(folder, cells, changed)


def carried_on(folder: Folder, new: Folder, cells: Mapping[str, Cell], extend: bool) -> Folder:
    """Check a stored sweep against the `new` one that a call describes, and return what is to be run."""
    wanted = new.layout
    _check_settings(folder, new.manifest["settings"])
    if folder.layout.factors.keys() != wanted.factors.keys():
        advice = "A sweep can gain values, but not factors. Choose another folder."
        raise _refuse_setting(
            folder, "the list of factors", [*folder.layout.factors], [*wanted.factors], advice
        )
    if not extend:
        _check_nothing_is_new(folder, wanted)
    stored = _with_policy_records(folder, wanted)
    _check_policies(folder, stored, wanted)
    metrics = (own.manifest.get("fingerprints", {}).get("metrics", {}) for own in (folder, new))
    _check_digests(folder, "metrics", *metrics)
    begun_with = folder.manifest["libraries"]
    if changed := [
        name for name, version in libraries().items() if version != begun_with.get(name)
    ]:
        warn(
            f"This sweep was begun with another version of {', '.join(changed)}: "
            "new parts may differ by chance from an unbroken run's."
        )
    if not extend:
        return folder
    _check_growth(folder, wanted, cells)
    unchanged = {
        key: cell
        for key, cell in stored.cells.items()
        if key in wanted.cells
        and wanted.cells[key]["count"]
        and _is_unchanged(cell, wanted.cells[key])
    }
    grown = stored.grown(dataclasses.replace(wanted, cells=wanted.cells | unchanged))
    return folder.with_layout(grown)
