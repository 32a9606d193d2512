"""What each tool's files look like. The readers know no tool but through this table.

A name is a regular expression for a header as `headers.plain` spells it: in lower case, without
punctuation or unit. Of a meaning's names, the first that a file has is taken.
"""

import enum
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

Names: TypeAlias = Mapping[str, tuple[str, ...]]


class Flat(enum.IntEnum):
    """When a z column only pads 2D data."""

    NEVER = 0
    IF_ZERO = 1
    IF_CONSTANT = 2


class Tool(NamedTuple):
    """One tool's way of writing cells.

    Attributes:
        marks: names that its header has, all of them. Without any, it is known by its format.
        names: by meaning. They go before the `COMMON` ones, and an empty list rules those out.
        array_axes: the stems of columns that are numbered like an image's axes: (time,) z, y, x.
        parts: further columns that tell images or specimens apart.
        image_in: a column that holds the image's file name among other text.
        not_cells: by a column's name, the values that mark a row as something else.
        ids_follow: whether the same id in two frames is the same cell.
        branches: whether one track id covers a whole family, which may begin with several spots.
        section_area: whether an area beside x, y and z is known to be that of a cross-section.
        skips: further words for a missing number.
        refusal: why its table holds no cells, if it does not.
        files: the patterns of its files in a folder, and of a file name that gives the frame.
    """

    name: str
    marks: tuple[str, ...] = ()
    names: Names = {}
    array_axes: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    image_in: str | None = None
    not_cells: Names = {}
    flat: Flat = Flat.IF_CONSTANT
    ids_follow: bool = True
    branches: bool = False
    section_area: bool = False
    skips: tuple[str, ...] = ()
    refusal: str = ""
    files: tuple[str, ...] = ()

    @property
    def images(self) -> bool:
        """Whether its cells come from a microscope, so that some may lack a class or a centre."""
        return self.flat == Flat.IF_CONSTANT


def _axes(*patterns: str, labels: str = "xyz") -> dict[str, tuple[str, ...]]:
    """Each pattern has @ in place of the axis."""
    return {
        axis: tuple(pattern.replace("@", label) for pattern in patterns)
        for axis, label in zip("xyz", labels, strict=True)
    }


_OF = "(cells?|spot|nucleus|nuclei|nuclear|object)?"
_IMAGED = "position|centroid|center|centre|locationcenter|centerofmass"
_CENTRE = f"({_IMAGED}|pos|coordinate|coord)"

# Besides the plain meanings: `size` is a number of pixels or voxels, `surface` the area of a
# cell's surface, and `parent` the id of the spot before or of the mother's track.
COMMON: Names = {
    **_axes(f"{_OF}(@|{_CENTRE}@|@{_CENTRE}|@m)"),
    "radius": ("radius", "r", "cellradius", "spotradius", "(nucleus|nuclear)radius"),
    "diameter": (
        "diameter",
        "equivalentdiameterarea",
        "equivalentdiameter",
        "celldiameter",
        "equivdiameter",
    ),
    "volume": ("volume", "totalvolume", "vol", "cellvolume", "(nucleus|nuclear)volume"),
    "size": ("(n|num|numberof)(pixels|voxels)", "(pixel|voxel)count"),
    "area": ("area", "(entire)?cellarea", "(nucleus|nuclear)area"),
    "surface": (),
    "type": (
        "type",
        "celltype",
        "typeid",
        "typename",
        "class",
        "classification",
        "phenotype",
        "(cell|predicted)class",
        "classname",
    ),
    **{
        f"polarity_{axis}": (f"(cell)?polarity(vector)?{axis}", f"{axis}polarity") for axis in "xyz"
    },
    "fixed": ("fixed",),
    "dead": (),
    "id": ("id", "cellid", "spotid", "label", "(object|node|nucleus)id", "objectnumber"),
    "track": (
        "trackid",
        "track",
        "particle",
        "trackletid",
        "track(n|no|nr|number)",
        "trajectory(id)?",
    ),
    "frame": (
        "frame",
        "frameid",
        "timepoint",
        "(spot|time)frame",
        "(frame|time|timepoint)(n|no|nr|num|number|index|idx|i)",
        "t(index|idx|p)|ndt",
        "imagenumber",
    ),
    "time": ("positiont", "time", "t"),
    "parent": ("parentid", "parent", "mother(id)?", "parent(cell|spot|node)(id)?", "parentlabel"),
    "parent_track": ("(parent|mother)track(let)?(id)?",),
    "parent_frame": (),
    "name": ("name", "cellname", "cell", "lineagename"),
    "valid": ("(is)?valid",),
    "invalid": ("(is)?invalid",),
    "valid_track": (),
}
# These count the frames, if nothing else does.
STEPS = "timestep|step|days?|hours?|hpf|timestamp|elapsedtime"
SLICES = "(z?slice|z?plane)(id|n|no|nr|num|number|index)?|zindex"
# Cells with different values here come from different images or specimens.
PARTS = (
    "(image|img|file|movie|video|series|scene|stack|slide|well|plate)"
    "(id|name|n|no|nr|num|number|index)?",
    "(embryo|specimen|sample|spheroid|organoid|gastruloid|animal|mouse|fish|worm|larva|patient"
    "|donor|subject|exp|experiment|replicate|member|dataset|library)(id|name|no|nr|num|number|index)?",
    "filename.*|metadata(well|site|plate|series|position)|ndm",
    STEPS,
    SLICES,
)
# These may also divide up one tissue, so they only count where their cells lie over each other.
MAYBE_PARTS = (
    "(fov|field|tile|region|roi|section|site|core|colony|aggregate|batch|condition|treatment"
    "|position|run|seed)(id|name|no|number|index)?",
)
# A classifier's column, in which an empty field is a cell without a class.
CLASSIFIERS = "classification|phenotype|(cell|predicted)class|classname"
# In one of the first fields of a closing row, these mark it as no cell.
SUMMARIES = (
    r"((grand ?|sub)?totals?|sum|summe|gesamt|mean|average|avg|median|s\.?d|sem|min|max|minimum"
    r"|maximum|count|(st|std|standard)\.? ?(dev|deviation|err|error)?)[.:]?( ?\(.*\))?"
)
# The two ends of a link, the earlier first.
EDGE_NAMES: Names = {
    "source": ("(linktargetids)?(spot)?source(spot|node)?(id)?", "from(id)?", *COMMON["parent"]),
    "target": (
        "(linktargetids)?(spot)?target(spot|node)?(id)?",
        "to(id)?",
        "(child|daughter)(id)?",
        "id|label|cellid|spotid",
    ),
}
TRACK_EDGE_NAMES: Names = {
    "source": (*COMMON["parent_track"], *COMMON["parent"]),
    "target": ("(child|daughter)track(id)?", *COMMON["track"]),
}
# The nematode's first cells, whose names do not start with their mother's (Sulston et al. 1983).
FOUNDERS = {
    "P0": ("AB", "P1"),
    "P1": ("EMS", "P2"),
    "EMS": ("MS", "E"),
    "P2": ("C", "P3"),
    "P3": ("D", "P4"),
    "P4": ("Z2", "Z3"),
}

PLAIN = Tool("", flat=Flat.NEVER)
PHYSICELL = Tool("PhysiCell", ("x", "y", "z", "type"), flat=Flat.IF_ZERO, skips=("s",))
PHYSICELL_OUTPUT = Tool(
    "PhysiCell",
    names={"dead": ("dead",)},
    files=(r"output(\d+)\.xml", r"output(\d+)_cells_physicell\.mat", r"output(\d+)_cells\.mat"),
)
CHASTE_NODES = Tool("Chaste", flat=Flat.NEVER)
CHASTE_OUTPUT = Tool(
    "Chaste", flat=Flat.NEVER, files=(r"loggedcell\.dat", r"results\.viznodes", r"cellareas\.dat")
)
# By the end of the file's name: what each line repeats for every cell, after its time.
CHASTE_FIELDS = {
    ".viznodes": ("position",),
    "loggedcell.dat": ("id", "node", "position"),
    "cellareas.dat": ("node", "id", "position", "size"),
    "cellages.dat": ("node", "position", "age"),
}
STARRYNITE = Tool("StarryNite", ids_follow=False, files=(r".*t(\d+)-nuclei",))
STARRYNITE_COLUMNS = "id valid parent ignore ignore x y z diameter name"
LABEL_IMAGE = Tool("label image", names={"size": ("size",)}, files=(r".*?(\d+)\D*\.(?:tiff?|png)",))
CTC_LINEAGE = r"(man|res)_track\.txt"
GEFF = Tool("GEFF", branches=True)
PLY = Tool(
    "PLY",
    names={"area": ("geometryarea",), "volume": ("geometryvolume",), "parent": ()},
    section_area=True,
)
NAPARI = Tool("napari", ("axis0",), array_axes=("axis",))
TRACKMATE = Tool(
    "TrackMate",
    ("positionx", "positiont|quality"),
    {"valid": ("visibility",), "valid_track": ("trackvisible",), "name": ()},
    branches=True,
    section_area=True,
)
FIJI = Tool(
    "Fiji",
    ("xm?", "xm|intden|perim|circ|bx|feret|percentarea|stddev|pixelvalue"),
    _axes("@", "@m"),
    parts=("ch",),
    image_in="label",
)
OWN = Tool(
    "jaxcbm",
    ("id", "x", "radius", "type", "fixed", "drag"),
    # Further columns are the user's own per-cell values, whatever they are called.
    _axes("@")
    | {"dead": ("dead",)}
    | {f"polarity_{axis}": (f"polarity{k}",) for k, axis in enumerate("xyz")}
    | dict.fromkeys(("valid", "invalid", "parent", "parent_track", "name"), ()),
    flat=Flat.IF_ZERO,
)

# The first whose marks fit is taken.
BY_HEADER = (
    OWN,
    TRACKMATE,
    Tool(
        "Imaris",
        (f"{_OF}positionx(referenceframe)?", "category|collection|birth|unit"),
        {
            **_axes(f"{_OF}position@", "position@referenceframe"),
            "track": ("trackid", "parent"),
            "time": ("time", "birth"),
            "surface": ("area",),
            "area": (),
            "parent": (),
        },
        parts=("originalimage(name|id)",),
        branches=True,
    ),
    Tool(
        "Mastodon",
        ("spotframe|spotnlinks|spottrackid|spotpositionx",),
        {"track": ("spottrackid",), "id": ("id",), "name": ()},
        branches=True,
    ),
    Tool(
        "CellProfiler",
        (".*(location|areashape)centerx",),
        {
            **_axes(
                "locationcenter@", "areashapecenter@", ".*locationcenter@", ".*areashapecenter@"
            ),
            "volume": ("areashapevolume", "(?!mean).*areashapevolume"),
            "area": ("areashapearea", "(?!mean).*areashapearea"),
            "id": ("objectnumber", ".*numberobjectnumber"),
            "track": (r".*trackobjectslabel\d*",),
            "parent": (r".*trackobjectsparentobjectnumber\d*",),
            "parent_frame": (r".*trackobjectsparentimagenumber\d*",),
        },
        parts=("groupnumber", ".*metadata(well|site|plate|series|position)"),
        ids_follow=False,
        branches=True,
    ),
    Tool(
        "ilastik",
        ("(centeroftheobject|objectcenter|regioncenter)0",),
        {
            **_axes("centeroftheobject@", "objectcenter@", "regioncenter@", labels="012"),
            "size": ("size(in)?", "objectarea0?", "count"),
            "id": ("labelimageid", "labelimageoid", "objectid"),
            "frame": ("frame", "timestep"),
        },
        ids_follow=False,
    ),
    Tool(
        "QuPath",
        ("centroidx", "roi|objecttype|classification|class", "image|parent"),
        {"area": ("cellarea", "area", "nucleusarea"), "parent": (), "name": ()},
        not_cells={"objecttype": ("annotation", "tma core", "image", "tile"), "roi": ()},
        ids_follow=False,
    ),
    Tool("inForm", ("cellxposition",), parts=("annotationid",), ids_follow=False),
    Tool("Xenium", ("xcentroid", "cellarea|transcriptcounts"), section_area=True),
    Tool("CosMx", ("(center)?xglobal",), _axes("(center)?@global"), ids_follow=False),
    Tool("MorphoGraphX", ("geometry(area|volume)",), PLY.names, section_area=True),
    Tool(
        "btrack",
        ("id", "t", "parent", "root"),
        {"track": ("id",), "id": (), "parent_track": ("parent",), "invalid": ("dummy",)},
    ),
    Tool("trackpy", ("frame", "particle|mass", "x"), {"name": ()}),
    Tool("ultrack or motile", ("trackid", "t", "parent(track)?id")),
    Tool("MOSAIC", ("trajectory", "m0")),
    Tool("MTrackJ", ("tid", "pid"), {"track": ("tid",)}),
    Tool("napari", ("trackid", "t", "x")),
    Tool("napari", ("shapetype", "vertexindex"), array_axes=("axis",), refusal="shapes' corners"),
    Tool("AceTree", ("celltime", "cell", "x"), {"diameter": ("size",)}),
    NAPARI,
    Tool(
        "scikit-image",
        ("(weighted)?centroid(weighted)?0",),
        {"size": ("area", "numpixels"), "area": ()},
        array_axes=("centroid", "weightedcentroid", "centroidweighted"),
    ),
    Tool(
        "MATLAB",
        ("centroid1", "centroid2"),
        {**_axes("centroid@", labels="123"), "size": ("area",), "area": ()},
    ),
    FIJI,
    # With few measurements ticked, it may also be a plain table with a column of row numbers.
    FIJI._replace(marks=("xm?", "|label", "area|mean|slice|ch"), flat=Flat.NEVER),
    PHYSICELL,
    # Some imaging tool, to judge by the name of x.
    Tool("", (f"{_OF}(({_IMAGED})x|x({_IMAGED}))",)),
)
BY_FILE_NAME = (STARRYNITE, PHYSICELL_OUTPUT, CHASTE_OUTPUT, LABEL_IMAGE)
