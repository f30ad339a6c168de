//! The parts that pages are made of.

pub mod banners;
pub mod chart;
pub mod filters;
pub mod groups;
mod page;
mod params;
pub mod route_map;
pub mod rows;
pub mod stripe;
pub mod widgets;

pub use page::{Page, Shown, brand};
pub use params::{Faults, Params, invalid};
