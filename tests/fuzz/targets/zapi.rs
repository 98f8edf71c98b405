#![cfg_attr(fuzzing, no_main)]

holdfast_fuzz::program!(holdfast_fuzz::zapi::TARGET);
