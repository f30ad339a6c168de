//! The oldest nats-server that the router works with.

const OLDEST: [u32; 2] = [2, 10];

/// The major and minor numbers of a version such as `2.10.27`.
pub fn numbers(version: &str) -> Vec<u32> {
    version.split('.').take(2).map_while(|part| part.parse().ok()).collect()
}

/// Text that is no version passes.
pub fn check(version: &str) -> Result<(), String> {
    let numbers = numbers(version);
    if numbers.len() == OLDEST.len() && numbers[..] < OLDEST[..] {
        return Err(format!("nats-server {version} is too old, and can lose events: upgrade it to 2.10 or later"));
    }
    Ok(())
}
