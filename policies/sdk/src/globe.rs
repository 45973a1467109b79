//! Great-circle distances, with the Earth modelled as a sphere.

use crate::Location;

const RADIUS_KM: f64 = 6371.0;

/// A location as a unit vector, which makes distances cheap to compute. Convert the locations of
/// sites once, in `update`.
#[derive(Clone, Copy, Debug)]
pub struct Point([f64; 3]);

impl From<Location> for Point {
    #[inline]
    fn from(Location { latitude, longitude }: Location) -> Self {
        let (sin_latitude, cos_latitude) = sin_cos(latitude);
        let (sin_longitude, cos_longitude) = sin_cos(longitude);
        Self([cos_latitude * cos_longitude, cos_latitude * sin_longitude, sin_latitude])
    }
}

impl Point {
    /// A measure of distance from 0 to 2. It orders points in the same way as
    /// [`Point::kilometres`], but is cheaper to compute.
    #[inline]
    pub fn remoteness(self, other: Self) -> f64 {
        let [x, y, z] = self.0;
        let [a, b, c] = other.0;
        1.0 - (x * a + y * b + z * c)
    }

    /// The great-circle distance.
    pub fn kilometres(self, other: Self) -> f64 {
        RADIUS_KM * (1.0 - self.remoteness(other)).clamp(-1.0, 1.0).acos()
    }
}

/// The sine and cosine of an angle from -180 to 180 degrees. WebAssembly has no instruction for
/// these, and the standard library's functions branch on the angle, which the CPU cannot predict
/// from one client to the next.
#[inline]
fn sin_cos(degrees: f64) -> (f64, f64) {
    // Evaluate the Taylor series at a quarter of the angle, then apply the double-angle formulas
    // twice.
    let x = degrees.to_radians() / 4.0;
    let series =
        |steps: [f64; 7]| steps.iter().fold(1.0, |sum, step| 1.0 - x * x * (1.0 / step) * sum);
    let sin = x * series([210.0, 156.0, 110.0, 72.0, 42.0, 20.0, 6.0]);
    let cos = series([182.0, 132.0, 90.0, 56.0, 30.0, 12.0, 2.0]);
    let double = |(sin, cos): (f64, f64)| (2.0 * sin * cos, cos * cos - sin * sin);
    double(double((sin, cos)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_series_agrees_with_the_library() {
        for degrees in (-1800..=1800).map(|tenths| f64::from(tenths) / 10.0) {
            let (sin, cos) = sin_cos(degrees);
            let exact = degrees.to_radians().sin_cos();
            assert!((sin - exact.0).abs() + (cos - exact.1).abs() < 1e-13, "{degrees}");
        }
    }

    #[test]
    fn distances_go_the_short_way_round() {
        let point = |latitude, longitude| Point::from(Location { latitude, longitude });
        let pairs = [
            (0.0, 179.5, 0.0, -179.5),
            (89.0, 0.0, 89.0, 180.0),
            (0.0, 0.0, 0.0, 180.0),
            (5.0, 5.0, 5.0, 5.0),
        ];
        let distances = pairs.map(|(a, b, c, d)| point(a, b).kilometres(point(c, d)).round());
        assert_eq!(distances, [111.0, 222.0, 20015.0, 0.0]);
    }
}
