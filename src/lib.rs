//! espial
mod epl;
mod expr;
