//! What needs a process of its own: forks, limits, signals, filters and shared libraries.
#![cfg(target_os = "linux")]
#![allow(unsafe_code)]

#[path = "../support/mod.rs"]
mod support;

mod children;
mod environment;
mod forks;
mod harness;
mod library;
mod limits;
mod signals;
