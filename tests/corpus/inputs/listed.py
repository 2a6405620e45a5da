"""What a manifest lists, and what is extracted from it, in forms that are easy to compare."""

import os
import warnings

import melfront
from melfront.corpus.inputs import Reading, items_of
from melfront.corpus.inputs.columns import parse_columns
from tests.helpers import max_error


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def listed(path, columns=None, root=None):
    """(id, path below the manifest's folder, offset, duration) for each item. A warning is an error."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        items = list(items_of(path, Reading(root and str(root), parse_columns(columns))))
    return [(one.id, _below(one.source, path.parent), one.offset, one.duration) for one in items]


def _below(source, folder):
    is_on_other_drive = (folder / source).drive != folder.drive
    return source if is_on_other_drive else os.path.relpath(folder / source, folder).replace(os.sep, "/")


def assert_holds(out, waves):
    """The folder has the features of these samples under these ids, and no others."""
    found, module = dict(iter(melfront.FeatureDataset(out))), melfront.MFCC(16000)
    assert found.keys() == waves.keys()
    for name, wave in waves.items():
        expected = module(wave)
        assert found[name].shape == expected.shape, name
        assert max_error(found[name], expected) < 1e-3, name


def labels_in(out):
    dataset = melfront.FeatureDataset(out)
    return {entry.id: dataset.labels(entry.id) for entry in dataset.entries}


def assert_extracts(source, out, waves, **options):
    summary = melfront.extract(source, out, **options)
    assert summary.failures == []
    assert_holds(out, waves)
    return summary
