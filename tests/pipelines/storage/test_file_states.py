import os

from pipelines.storage import file_states as states
from pipelines.storage.atomic import write_atomically


def test_a_remembered_folder_is_looked_through_again_once_it_changes(tmp_path, monkeypatch):
    table, looked = tmp_path / "curves" / "day" / "G01.parquet", []
    write_atomically(table, b"old")
    # Else the change below could fall within the same tick of the folder's clock.
    os.utime(table.parent, (0, 0))
    monkeypatch.setattr(states, "_TICK_NS", -1)
    opener = os.open
    monkeypatch.setattr(os, "open", lambda path, *how: looked.append(path) or opener(path, *how))

    def sizes():
        return [state[2] for state in states.file_states(tmp_path / "curves")]

    with states.remembering_folders(str(tmp_path)):
        assert sizes() == sizes() == [3]
        assert looked.count(str(table.parent)) == 1
        write_atomically(table, b"newer")
        assert sizes() == [5]
    table.write_bytes(b"in place")
    assert sizes() == [8]
