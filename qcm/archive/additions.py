"""What a user has added to an unfinished archive with h5py, which must outlive its rewriting."""

from collections.abc import Container
from contextlib import closing
from typing import Any

import h5py

from qcm.alerts import warn
from qcm.archive.hdf5 import Source, Writer

_OWN_ATTRIBUTES = {"format", "version", "content", "complete", "journal"}
_OWN_MEMBERS = {"description", "arrays", "times", "initial_state"}


def has_additions(path: Any, members: set[str]) -> bool:
    """Whether a finished archive, with these members of its own kind, holds anything else."""
    with closing(Source(path)) as source, source.reading(), source.hdf5() as root:
        foreign = {*root} - _OWN_MEMBERS - members, {*root.attrs} - _OWN_ATTRIBUTES
        return any(foreign) or any(len(member.attrs) for member in root.values())


def keep_additions(source: Source, writer: Writer, outputs: Container[str] = ()) -> None:
    """Copy them into the new file, last of all. A name that qcm needs there gains a "_".

    `outputs` are the members that qcm itself has written, if the source is a finished archive.
    """
    if source.is_being_written():
        warn(
            f"{source.name} is open for writing elsewhere, and qcm must replace it: "
            "what is yet to be saved there will not be in the archive",
            UserWarning,
        )
    with source.reading(), source.hdf5() as old:
        _copy_attributes(old, writer.root, _OWN_ATTRIBUTES, source.name)
        for name in old:
            if name not in _OWN_MEMBERS and name not in outputs:
                _copy_member(old, writer.root, name, source.name)
            elif name in writer.root:
                _copy_attributes(old[name], writer.root[name], set(), source.name)


def _copy_attributes(old: h5py.HLObject, new: h5py.HLObject, own: set[str], path: str) -> None:
    for name in old.attrs.keys() - own:
        try:
            new.attrs.create(name, old.attrs[name], dtype=old.attrs.get_id(name).dtype)
        except Exception as error:  # A note is no reason to leave a run unfinished.
            warn(f"{path}: the added attribute {name!r} cannot be kept: {error}", UserWarning)


def _copy_member(old: h5py.File, new: h5py.File, name: str, path: str) -> None:
    free = name
    while free in new or (free != name and free in old):
        free += "_"
    try:
        if isinstance(link := old.get(name, getlink=True), h5py.HardLink):
            old.copy(name, new, free)
        else:
            new[free] = link
    except Exception as error:
        warn(f"{path}: the added {name!r} cannot be kept: {error}", UserWarning)
    else:
        if free != name:
            warn(f"{path}: qcm needs the name {name!r}, so yours is now {free!r}", UserWarning)
