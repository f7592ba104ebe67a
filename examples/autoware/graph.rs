//! The 24 nodes of the Autoware reference system, from ros-realtime/reference-system.

use std::time::Duration;

use Kind::*;
use Path::*;

/// What a node is part of. The reference system gives no deadlines, so these are ours.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Path {
    Hot,
    Crossing,
    Control,
    Route,
}

impl Path {
    pub const ALL: [Self; 4] = [Hot, Crossing, Control, Route];

    /// Its name, and how long after a timer's release it is due.
    pub const fn terms(self) -> (&'static str, Duration) {
        match self {
            Hot => ("hot path", ms(50)),
            Crossing => ("crossing", ms(60)),
            Control => ("control", ms(80)),
            // Its fusions wait for inputs of other rates.
            Route => ("route", ms(500)),
        }
    }
}

/// A node, or the topic that has its name.
pub type Name = &'static str;

pub enum Kind {
    /// Publishes on a timer.
    Sensor(Duration),
    /// Works on each message.
    Transform(Name),
    /// Works once it has a message from each.
    Fusion(Name, Name),
    /// Works on a timer, with whatever has come.
    Cyclic(Duration, [Name; 6]),
    /// A transform with a second lane: that one's input, output and path.
    Intersection(Name, (Name, Name, Path)),
    /// Only receives.
    Command(Name),
}

pub const LIDAR: Name = "FrontLidarDriver";
pub const HOT_END: Name = "ObjectCollisionEstimator";
pub const PLANNER: Name = "BehaviorPlanner";
pub const PLANNER_PERIOD: Duration = ms(100);

#[rustfmt::skip]
pub const GRAPH: [(Name, Path, Kind); 24] = [
    ("FrontLidarDriver",         Hot,      Sensor(ms(100))),
    ("RearLidarDriver",          Hot,      Sensor(ms(100))),
    ("PointCloudMap",            Route,    Sensor(ms(120))),
    ("Visualizer",               Route,    Sensor(ms(60))),
    ("Lanelet2Map",              Route,    Sensor(ms(100))),
    ("EuclideanClusterSettings", Crossing, Sensor(ms(25))),
    ("PointsTransformerFront",   Hot,      Transform("FrontLidarDriver")),
    ("PointsTransformerRear",    Hot,      Transform("RearLidarDriver")),
    ("VoxelGridDownsampler",     Route,    Transform("PointCloudFusion")),
    ("PointCloudMapLoader",      Route,    Transform("PointCloudMap")),
    ("RayGroundFilter",          Hot,      Transform("PointCloudFusion")),
    ("ObjectCollisionEstimator", Hot,      Transform("EuclideanClusterDetector")),
    ("MPCController",            Control,  Transform("BehaviorPlanner")),
    ("ParkingPlanner",           Route,    Transform("Lanelet2MapLoader")),
    ("LanePlanner",              Route,    Transform("Lanelet2MapLoader")),
    ("PointCloudFusion",         Hot,      Fusion("PointsTransformerFront", "PointsTransformerRear")),
    ("NDTLocalizer",             Route,    Fusion("VoxelGridDownsampler", "PointCloudMapLoader")),
    ("Lanelet2GlobalPlanner",    Route,    Fusion("Visualizer", "NDTLocalizer")),
    ("Lanelet2MapLoader",        Route,    Fusion("Lanelet2Map", "Lanelet2GlobalPlanner")),
    ("VehicleInterface",         Control,  Fusion("MPCController", "BehaviorPlanner")),
    ("BehaviorPlanner",          Control,  Cyclic(PLANNER_PERIOD, [
        "ObjectCollisionEstimator", "NDTLocalizer", "Lanelet2GlobalPlanner",
        "Lanelet2MapLoader", "ParkingPlanner", "LanePlanner",
    ])),
    ("EuclideanClusterDetector", Hot,      Intersection("RayGroundFilter", (
        "EuclideanClusterSettings", "EuclideanIntersection", Crossing,
    ))),
    ("VehicleDBWSystem",         Control,  Command("VehicleInterface")),
    ("IntersectionOutput",       Crossing, Command("EuclideanIntersection")),
];

/// Every topic, with the path that its messages are on.
pub fn topics() -> impl Iterator<Item = (Name, Path)> {
    GRAPH.iter().flat_map(|&(name, path, ref kind)| match *kind {
        Command(_) => vec![],
        Intersection(_, (_, output, second)) => vec![(name, path), (output, second)],
        _ => vec![(name, path)],
    })
}

pub const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}
