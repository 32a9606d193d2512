"""One family tree, written in each of the ways that trackers have, gives the same tracks."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxcbm as cbm

pytestmark = pytest.mark.filterwarnings("ignore:.*typically")


def family(seed, frames=6):
    """Spots with all that any tracker could say of them. Daughters stay close to their mother."""
    random = np.random.default_rng(seed)
    cells = [
        {
            "x": 100.0 * k,
            "y": 0.0,
            "track": k + 1,
            "mother": 0,
            "root": k,
            "name": "ABC"[k],
            "id": -1,
        }
        for k in range(3)
    ]
    spots = []
    tracks = 3
    for frame in range(frames):
        following = []
        for number, cell in enumerate(cells):
            spot = cell | {"frame": frame, "id": len(spots), "before": cell["id"]}
            spot |= {"number": number + 1, "number_before": cell.get("number", 0)}
            spot["x"] += 0.01 * random.normal()
            spots.append(spot)
            if frame == 1 and number == 0 or random.random() < 0.2:
                for way, letter in ((-1, "a"), (1, "p")):
                    tracks += 1
                    shift = way * 20 / 4 ** len(spot["name"])
                    born = {"track": tracks, "mother": spot["track"], "name": spot["name"] + letter}
                    following.append(spot | born | {"y": spot["y"] + shift})
            else:
                following.append(spot)
        cells = following
    return pd.DataFrame(spots).sample(frac=1, random_state=seed)


def tree(tracks):
    """Each track by its path, with its mother's."""
    paths = [np.nan_to_num(path, nan=-1).tobytes() for path in tracks.positions.transpose(1, 0, 2)]
    return {
        path: paths[k] if k >= 0 else None for path, k in zip(paths, tracks.parents, strict=True)
    }


def true_tree(spots):
    ids, track = np.unique(spots["track"], return_inverse=True)
    positions = np.full((spots["frame"].max() + 1, len(ids), 2), np.nan)
    positions[spots["frame"], track] = spots[["x", "y"]]
    mothers = spots.groupby("track")["mother"].first().to_numpy() - 1
    return tree(cbm.Tracks(positions, np.arange(len(positions)), ids, None, mothers))


def written(spots, **columns):
    table = {"x": spots["x"], "y": spots["y"], "frame": spots["frame"]}
    return pd.DataFrame(
        table
        | {
            name: spots.get(own, own) if isinstance(own, str) else own
            for name, own in columns.items()
        }
    )


def edges_of(spots):
    linked = spots[spots["before"] >= 0]
    return {"source": linked["before"].to_numpy(), "target": linked["id"].to_numpy()}


WAYS = {
    "parent tracks": lambda s: (written(s, track_id="track", parent_track_id="mother"), None),
    "parent tracks beside spot ids": lambda s: (
        written(s, id="id", track="track", parent="mother"),
        None,
    ),
    "own id for no parent": lambda s: (
        written(s, id="track", parent=s["mother"].where(s["mother"] > 0, s["track"])),
        None,
    ),
    "tracks from 0": lambda s: (written(s, track=s["track"] - 1, parent=s["mother"] - 1), None),
    "parent spots": lambda s: (written(s, id="id", parent_id="before"), None),
    "parent spots and tracks": lambda s: (
        written(s, id="id", parent_id="before", track="track"),
        None,
    ),
    "numbers by frame": lambda s: (
        written(
            s, ObjectNumber="number", TrackObjects_ParentObjectNumber_50="number_before"
        ).rename(
            columns={"x": "Location_Center_X", "y": "Location_Center_Y", "frame": "ImageNumber"}
        ),
        None,
    ),
    "names": lambda s: (written(s, name="name"), None),
    "names as tracks": lambda s: (
        written(s, track=s["name"].str.replace("a", ".1").str.replace("p", ".2")),
        None,
    ),
    "edges": lambda s: (written(s, id="id"), edges_of(s)),
    "edges drawn backwards": lambda s: (
        written(s, id="id", track="root"),
        dict(zip(("target", "source"), edges_of(s).values(), strict=True)),
    ),
    "edges between tracks": lambda s: (
        written(s, id="id", track="track"),
        s[["track", "mother"]].drop_duplicates(),
    ),
    "one id for a family": lambda s: (written(s, track="root"), None),
}


@pytest.mark.parametrize("way", WAYS)
@given(seed=st.integers(0, 1000))
def test_every_way_gives_the_same_tree(way, seed):
    spots = family(seed)
    table, edges = WAYS[way](spots)
    tracks = cbm.read_tracks(table, edges=edges)
    assert tree(tracks) == true_tree(spots)
    assert len(set(tracks.ids)) == len(tracks.ids) and len(tracks.cells) == 3
    assert_array_equal(tracks.cells.positions, tracks.positions[0, :3])


def tracks_in(read, text, **options):
    return read(text, reader=cbm.read_tracks, **options)


def test_a_mother_that_keeps_her_id_is_cut_at_the_division(read):
    tracks = tracks_in(read, "t,id,parent,x\n0,4,,0\n1,4,,0.1\n2,4,,-0.2\n2,5,4,0.4\n")
    assert tracks.ids.tolist() == [4, 5, 6] and tracks.parents.tolist() == [-1, 0, 0]
    assert_array_equal(tracks.positions[2, :, 0], [np.nan, 0.4, -0.2])


def test_names_that_only_look_related_are_not(read):
    text = "t,name,x\n0,cell1,0\n0,A,5\n1,A,5\n1,cell12,1\n1,Aa,7\n0,P3,9\n1,P4,9\n1,D,10\n"
    tracks = tracks_in(read, text)
    mothers = {tracks.ids[k]: tracks.ids[p] for k, p in enumerate(tracks.parents) if p >= 0}
    assert mothers == {"P4": "P3", "D": "P3"}


def test_gaps_keep_a_track_whole(read):
    linked = "t,id,parent_id,x,y\n0,1,,0,0\n1,2,1,,\n2,3,2,1,0\n0,4,,5,0\n1,5,4,5,0\n"
    dummy = (
        "ID t x y parent root dummy\n1 0 0 0 1 1 0\n1 1 9 9 1 1 1\n1 2 1 0 1 1 0\n2 0 5 0 2 2 0\n"
    )
    with pytest.warns(cbm.SimulationWarning, match="flagged 'dummy'"):
        bridged = tracks_in(read, dummy)
    for tracks in (tracks_in(read, linked), bridged):
        assert_array_equal(tracks.positions[:, 0, 0], [0, np.nan, 1])
    with pytest.raises(ValueError, match="line 3 has no finite value for y"):
        tracks_in(read, "t,track,x,y\n0,1,0,0\n1,1,0.5,\n")


def test_a_branch_that_is_missed_for_a_frame_is_no_second_division(read):
    text = "t,track,x\n0,1,0\n1,1,-1\n1,1,1\n2,1,-1.1\n3,1,-1.2\n3,1,1.2\n"
    assert tracks_in(read, text).parents.tolist() == [-1, 0, 0]
    with pytest.warns(cbm.SimulationWarning, match="doubtful.*edges="):
        tracks_in(read, "t,track,x\n0,1,0\n1,1,-1\n1,1,1\n2,1,-0.1\n2,1,0.1\n")


def test_tracks_that_merge_are_pointed_out():
    spots = {"id": [1, 2, 3], "t": [0, 0, 1], "x": [0.0, 1.0, 0.9]}
    with pytest.warns(cbm.SimulationWarning, match="merge 1 times"):
        tracks = cbm.read_tracks(spots, edges={"source": [1, 2], "target": [3, 3]})
    assert_array_equal(tracks.positions[..., 0], [[0, 1], [np.nan, 0.9]])


def test_ids_that_are_no_tracks_are_not_taken_for_them(read):
    with pytest.raises(ValueError, match="'ObjectNumber' does not follow"):
        tracks_in(read, "ImageNumber,ObjectNumber,Location_Center_X\n1,1,0\n2,1,5\n")
    with pytest.raises(ValueError, match="'id' does not follow.*edges="):
        tracks_in(read, "t,id,x\n0,1,0\n1,2,0\n")
    x = np.arange(12.0)
    shuffled = np.random.default_rng(0).permutation(x)
    with pytest.warns(cbm.SimulationWarning, match="labels of single images"):
        cbm.read_tracks({"t": np.repeat([0, 1], 12), "label": [*x, *x], "x": [*x, *shuffled]})


def test_movies_are_not_piled_up(read, tmp_path):
    text = "movie,file,t,track,x\n1,a0,0,1,0\n1,a1,1,1,1\n2,b0,0,2,0\n2,b1,1,2,2\n"
    with pytest.raises(ValueError, match="'movie' = 1, 2"):
        tracks_in(read, text)
    assert tracks_in(read, text, select={"movie": 2}).positions.ravel().tolist() == [0, 2]
    for k in (1, 2):
        (tmp_path / f"{k}.txt").write_text(f"t,track,x\n0,1,{k}\n1,1,{k}.5\n")
    with pytest.raises(ValueError, match="separate movies"):
        cbm.read_tracks([tmp_path / "1.txt", tmp_path / "2.txt"])


def test_a_broken_frame_with_parents_is_not_taken_for_the_edges(tmp_path):
    for frame, x in enumerate(["0", "oops", "1"]):
        (tmp_path / f"{frame}.csv").write_text(f"id,parent_id,x,y\n1,0,{x},0\n")
    with pytest.raises(ValueError, match="1.csv: line 2 has 'oops'"):
        cbm.read_tracks(tmp_path)


def test_later_cells_have_sizes_and_types_and_frames_can_be_chosen(read):
    text = "frame,time (min),track,x (µm),radius,type\n"
    text += "0,0,1,0,4,a\n1,2,1,0,5,a\n1,2,2,9,3,b\n2,4,2,9,,a\n3,6,2,9,3,b\n"
    tracks = tracks_in(read, text)
    assert tracks.types.tolist() == ["a", "b"] and tracks.units == cbm.Units("µm", "minutes")
    assert tracks.radii[1].tolist() == [5, 3] and tracks.radii[2, 1] == 3.5
    assert tracks_in(read, text, select="frame=1:2").ts.tolist() == [0, 2]


def test_times_that_do_not_rise_are_not_used(read):
    with pytest.warns(cbm.SimulationWarning, match="does not rise"):
        assert tracks_in(read, "frame,time,track,x\n0,0,1,0\n2,0,1,1\n").ts.tolist() == [0, 2]


def test_info_describes_tracks_and_names_the_columns(jaxcbm):
    spots = family(0)
    written(spots, ID="id", TRACK_ID="root", QUALITY=1).to_csv("spots.csv", index=False)
    pd.DataFrame(edges_of(spots)).to_csv("edges.csv", index=False)
    divisions = spots["mother"].nunique() - 1
    text = jaxcbm("info spots.csv --edges edges.csv")
    assert "track = 'TRACK_ID'" in text and "not used     'QUALITY'" in text
    assert f"{divisions} divisions, from edges" in text
    assert "linked by the nearest spots" in jaxcbm("info spots.csv")
    assert "tracks " not in jaxcbm("info spots.csv --frame 0")
    assert cbm.read_tracks(["spots.csv", "edges.csv"]).divisions == divisions
