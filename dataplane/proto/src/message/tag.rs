//! The first byte of each message. Released programs depend on these numbers.

pub const PRODUCE: u8 = 1;
pub const APPEND: u8 = 2;
pub const GOODBYE: u8 = 3;
pub const READ: u8 = 4;
pub const LOCATE_SEQUENCE: u8 = 5;
pub const LOCATE_TIME: u8 = 6;
pub const STAT: u8 = 7;
pub const REPLICATE: u8 = 8;
pub const REFILL: u8 = 9;
pub const FOLLOW: u8 = 10;
pub const CLAIM: u8 = 11;
pub const TRIM: u8 = 12;
pub const FETCH: u8 = 13;
pub const SYNCED: u8 = 14;
pub const LOCATE_TIMESTAMP: u8 = 15;

pub const ACK: u8 = 128;
pub const FILE: u8 = 129;
pub const DATA: u8 = 130;
pub const MARK: u8 = 131;
pub const REFUSED: u8 = 132;
pub const CHUNKS: u8 = 133;
pub const STORED: u8 = 134;
pub const HEAD: u8 = 135;
pub const FOLLOWING: u8 = 136;
pub const JUMP: u8 = 137;
pub const LEASE: u8 = 138;
pub const GONE: u8 = 139;
pub const HISTORY: u8 = 140;
pub const DECLINED: u8 = 141;
