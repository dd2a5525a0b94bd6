//! espial
