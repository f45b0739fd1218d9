mod formats;
mod scenarios;
mod schedules;
mod world;
