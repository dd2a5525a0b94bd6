//! SNMP notifications: traps of versions 1 and 2c, and informs.

mod ber;
mod listener;
mod names;
mod notification;
#[cfg(test)]
mod tests;

pub use listener::Listener;
pub use names::Names;
pub use notification::Notification;
