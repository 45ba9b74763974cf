use serde::Deserialize;
use serde::de::value::{Error, MapDeserializer};

#[derive(Deserialize)]
struct Point {
    x: u32,
    y: u32,
}

fn main() -> Result<(), Error> {
    let fields = [("y", 4u32), ("x", 3)];
    let point = Point::deserialize(MapDeserializer::<_, Error>::new(fields.into_iter()))?;
    println!("Point {{ x: {}, y: {} }}", point.x, point.y);
    Ok(())
}
