//! The frame of a page, and the parts that pages are made of.

pub mod banners;
pub mod chart;
pub mod filters;
pub mod groups;
pub mod page;
pub mod params;
pub mod route_map;
pub mod rows;
pub mod stripe;
pub mod widgets;
